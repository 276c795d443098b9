"""A follower's moving betas a on its leaders' moves z, and the reverse of their recursion.

    the factors get (a' z) W b / (b' W b)        a <- persistence a + reaction w_f (b' delta) S^-1 z

The data's ``leads`` hold z and then S^-1 z. The table ``leading`` has the two coefficients.
"""

from bayeskf.curve.field.kernels.recursion import FACTORS, News
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.kernels.variances import Variances
from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array, Size, dot
from bayeskf.jit.vectors import fma

REACTION, PERSISTENCE = range(2)


@inlined
def react(
    M: Size, tables: FieldTables, data: FieldData, t: int, news: News, a: Array, later: Variances
) -> None:
    """Write the next date's row of a, and its a' z."""
    surprise = later.surprise[0] = news.weight[FACTORS] * dot(news.move, tables.level, M)
    k, (reaction, persistence) = a.shape[1], (tables.leading[REACTION], tables.leading[PERSISTENCE])
    later.lead[0] = 0.0
    for j in range(k):
        a[t + 1, j] = fma(reaction * data.leads[t, k + j], surprise, persistence * a[t, j])
        later.lead[0] += a[t + 1, j] * (data.leads[t + 1, j] if t + 1 < len(data.leads) else 0.0)


@inlined
def react_reverse(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    t: int,
    news: News,
    a: Array,
    d_a: Array,
    d_lead: float,
    d_news: News,
    grads: FieldTables,
) -> None:
    """Carry the gradient of a back a date, given that of the next date's a' z."""
    k, pulled, move = a.shape[1], 0.0, dot(news.move, tables.level, M)
    for j in range(k):
        d_a[j] += d_lead * (data.leads[t + 1, j] if t + 1 < len(data.leads) else 0.0)
        pulled = fma(d_a[j], data.leads[t, k + j], pulled)
        grads.leading[PERSISTENCE] += d_a[j] * a[t, j]
        d_a[j] *= tables.leading[PERSISTENCE]
    grads.leading[REACTION] += pulled * news.weight[FACTORS] * move
    d_news.weight[FACTORS] += pulled * tables.leading[REACTION] * move
    d_move = pulled * tables.leading[REACTION] * news.weight[FACTORS]
    for i in range(len(M)):
        d_news.move[i] += d_move * tables.level[i]
        grads.level[i] += d_move * news.move[i]
