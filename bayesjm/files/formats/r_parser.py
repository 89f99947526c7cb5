"""Parse R's serialisation with rdata, filling the gaps in what that knows of it."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from bayesjm.limits import check_limit

# Types that rdata refuses, each with one that is stored alike. Closures and fitted models hold them.
_STAND_INS = {
    24: RObjectType.CHAR,  # a raw vector
    248: RObjectType.NAMESPACE,  # a package's environment
    250: RObjectType.GLOBALENV,  # the base namespace
    252: RObjectType.GLOBALENV,  # the unbound value
}


def parse(content: bytes) -> RData:
    """Parse the decompressed content of an .rds or .RData file."""
    if start := re.match(rb"(RDX[23]\n)?X\n", content):  # the usual, binary form
        body = memoryview(content)[start.end() :]
        parser = _Parser(body, expand_altrep=True, altrep_constructor_dict=_ALTREPS)
        parsed = parser.parse_all()
        parser.check_complete()
        return parsed
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    return parse_data(content, altrep_constructor_dict=_ALTREPS, extension=extension)


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        if not info_int:  # the object's four bytes of flags come next, and the last is its type
            start = self.file.tell()
            flags = self.file.read(4)
            if flags[3] in _STAND_INS:
                self.file.seek(-1, io.SEEK_CUR)
                self.file.write(bytes([_STAND_INS[flags[3]].value]))
            self.file.seek(start)
        return super().parse_R_object(reference_list, bytecode_rep_list, info_int)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """Expand as.character(numbers), which R stores unevaluated. rdata's version spoils NA and 100000."""
    numbers = np.ma.filled(state.value[0].value.astype(float), np.nan)
    char = RObjectInfo(RObjectType.CHAR, object=False, attributes=False, tag=False, gp=0, reference=0)
    texts = [None if np.isnan(x) else b"%.15g" % x for x in numbers]
    return replace(char, type=RObjectType.STR), [RObject(char, text, None) for text in texts]


def _sequence(kind: bytes) -> Any:
    """Expand 1:n, which R stores as three numbers, only if n is within the limit."""

    def expand(state: RObject) -> tuple[RObjectInfo, Any]:
        check_limit("rows", int(state.value[0]))
        return DEFAULT_ALTREP_MAP[kind](state)

    return expand


_ALTREPS = {
    **DEFAULT_ALTREP_MAP,
    **{kind: _sequence(kind) for kind in (b"compact_intseq", b"compact_realseq")},
    b"deferred_string": _numbers_as_text,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}
