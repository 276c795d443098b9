"""What a file's name says: its contract, and the words that tell its product from another's."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from bayeskf.data.calendars.grammars import is_symbol, product_symbol, readings_of
from bayeskf.data.calendars.labels import parse_codes

SUFFIXES = re.compile(r"(\.(csv|tsv|tab|txt|dat|prn|xls[xm]?|parquet|pq|gz))+$", re.IGNORECASE)
# A folder gives these only if it has none of those, since they are often copies or saved sessions.
OTHER_SUFFIXES = re.compile(r"(\.(rda|rdata|rds|mat|dta)|(\.\w+)?\.(bz2|xz))$", re.IGNORECASE)
# The day of a download and a span of years are no delivery months.
_NO_MONTH = re.compile(
    r"[0-9]{4}([-_][0-9]{2}){2}|([0-9]{2}[-_]){2}[0-9]{4}|((19|20)[0-9]{2})-((19|20)[0-9]{2})(?![0-9])"
)


def contract_in(path: PurePath, product: str = "") -> str:
    """Return the part of a file's name that is a contract's code, if exactly one part is."""
    words = _words(path.name)
    codes = [word for word in words if _is_contract(word, product) and _has_root(word)]
    if len(codes) == 1:
        return codes[0]
    if not codes and len(words) == 3 and words[0].upper() == "CFE":  # CFE_K24_VX
        words = [words[2], words[1]]
    for size in (3, 2, 1):
        runs = ("_".join(words[k : k + size]) for k in range(len(words) - size + 1))
        if fitting := {run for run in runs if _is_contract(run, product)}:
            contract = fitting.pop() if len(fitting) == 1 and not codes else ""
            # In SOYBEAN_mini_202303, "mini" is only the end of the product that was asked for.
            whole = "_".join([*_words(path.parent.name), *words]).upper()
            own = product and f"_{product}_" in f"_{whole}_"
            return without_root(contract, product) if own else contract
    return ""


def without_root(contract: str, product: str) -> str:
    """Return a code without a first word that passes for a root, but is not this product."""
    first, _, rest = contract.partition("_")
    root = parse_codes([contract])[0].root
    loose = root == product_symbol(first) != product and not (is_symbol(root) and len(root) > 1)
    return rest if loose and readings_of(rest).delivery else contract


def products_in(paths: Sequence[str], contracts: Sequence[str]) -> list[str]:
    """Return the product of each file that is named after its contract, or an empty string.

    It is the code's own root or, failing that, the words in which the files' names differ.
    """
    bare = [without_root(contract, "") for contract in contracts]
    roots = [code.root for code in parse_codes(bare)]
    apart = len({PurePath(path).parent for path in paths}) > 1
    loose = {
        k: _other_words(PurePath(path), contract, apart)
        for k, (path, contract) in enumerate(zip(paths, bare, strict=True))
        if not roots[k]
    }
    loose = {k: words for k, words in loose.items() if words}
    for end in (0, -1):
        while (
            min(map(len, loose.values()), default=0) > 1
            and len({words[end] for words in loose.values()}) == 1
        ):
            for words in loose.values():
                del words[end]
    return [root or product_symbol("_".join(loose.get(k, ()))) for k, root in enumerate(roots)]


def _words(file_name: str) -> list[str]:
    stem = _NO_MONTH.sub("", OTHER_SUFFIXES.sub("", SUFFIXES.sub("", file_name)))
    return re.findall("[0-9]{4}-[0-9]{2}(?![0-9])|[A-Za-z0-9]+", stem)


def _other_words(path: PurePath, contract: str, with_folder: bool) -> list[str]:
    """Return the words around the contract. US10 before it is a product, and part2 after is not."""
    before, _, after = f"_{'_'.join(_words(path.name))}_".partition(f"_{contract}_")
    folder = re.findall("[A-Za-z]+", path.parent.name) if with_folder else []
    words = [*folder, *re.findall("[A-Za-z][A-Za-z0-9]*", before), *re.findall("[A-Za-z]+", after)]
    return [word.upper() for word in words]


def _has_root(word: str) -> bool:
    readings = readings_of(word)
    return any(
        code.root
        for code in (readings.delivery or readings.period or readings.other, readings.numbered)
        if code
    )


def _is_contract(text: str, product: str) -> bool:
    readings, (code,) = readings_of(text), parse_codes([text])
    if code.month or readings.period or (readings.numbered and readings.numbered.root):
        return True
    # MWK4 is a code, but Book1 is not.
    if readings.delivery and (len(readings.delivery.year) > 1 or text.isupper()):
        return True
    # CL1 is a rank, but part1 and v2 are not.
    own = code.root == product or (len(code.root) > 1 and is_symbol(code.root))
    return bool(code.rank and code.root and own)
