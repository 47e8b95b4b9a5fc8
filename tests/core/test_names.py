import re
from pathlib import Path

import pytest

import ngme_core

DEFINITION = re.compile(
    r"#define (\w+)|^typedef .*?(\w+)(?: __attribute__.*)?;$|^ *(?:NGME_INLINE|static) [^=(]*?(\w+)\(", re.M
)


@pytest.mark.parametrize("path", ["lanes/vectors/simd.h", "lanes/vectors/simd_math.h", "_cpu.pyx"])
def test_every_c_name_has_our_prefix(path):
    names = ["".join(groups) for groups in DEFINITION.findall((Path(ngme_core.__file__).parent / path).read_text())]
    assert len(names) > 3
    assert [name for name in names if not name.lower().startswith("ngme_")] == []
