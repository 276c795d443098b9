"""Pass a large named tuple between compiled functions as one value.

Numba takes a tuple apart for each call and puts it together in each callee, and an array is nine
values. None of that code survives inlining, and leaving it out takes a twelfth off a compile.
"""

from numba import types
from numba.core.datamodel.models import TupleModel
from numba.extending import intrinsic, register_model

from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.fingerprint import digest


class _Bundle(types.NamedTuple):
    def __init__(self, kind: types.NamedTuple) -> None:
        super().__init__(kind.types, kind.instance_class)
        self.name = f"{kind.instance_class.__name__}_{digest(kind.name)}"


@register_model(_Bundle)
class _BundleModel(TupleModel):
    def get_argument_type(self) -> Kind:
        return self.get_value_type()

    def as_argument(self, builder: Builder, value: Value) -> Value:
        return value

    def from_argument(self, builder: Builder, value: Value) -> Value:
        return value


@intrinsic
def bundled(typing: object, items: Kind) -> Intrinsic:
    """Return the same tuple, in a type that is passed whole."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        if context.enable_nrt:
            context.nrt.incref(builder, items, values[0])
        return values[0]

    return _Bundle(items)(items), generate
