"""Whatever a table, a game or a spec holds, its reader ends in a result or an `InputError`.

Sound files are damaged at random. `PCSG_FUZZ=5000` tries so many of each kind, from a fresh seed.
"""

import contextlib
import io
import json
import os
import re
import signal
import sys
import tomllib
import warnings
import zipfile

import pandas as pd
import psutil
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pcsg_jax as pcsg
from pcsg_jax.io.games.read import FORMATS, read_game
from pcsg_jax.io.log import read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.study.spec.sections import SECTIONS, Top, kinds_of, model_of
from tests.conftest import SPEC

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

EXAMPLES = int(os.environ.get("PCSG_FUZZ", 0))
CPU_SECONDS, MEMORY_BYTES = 30, 2 << 30

NUMBERS = [
    *("0", "-1", "1", "2", "0.5", "1,5", "1e999", "-1e308", "1e-320", "nan", "inf", "٣", "²"),
    *("9" * 6, "9" * 9, "9" * 20, "-" + "9" * 20, "9" * 400, "9" * 5000),
]
WORDS = [
    *"\"',;\t\n\r +#%/=[]{}:xy\x00\ufeff",
    *(
        "",
        "NA",
        "true",
        "null",
        "[]",
        "{}",
        "[[]]",
        '""',
        '"a"',
        "[" * 2000,
        "\x1b[2J",
        '"\\ud800"',
    ),
    *("sep=", "Total", "#REF!", "members", "value", "XFD1048576", "A0", *NUMBERS),
]
FRAME = pd.DataFrame({"a": [1, 0, 1, 0], "b": [0, 1, 1, 0], "y": [2.5, 1.0, 4.0, 0.5]})


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


WORKBOOK = binary(FRAME.assign(note=["#REF!", "=A1", "", "fine"]).to_excel)
LOGS = [
    FRAME.to_csv(),
    FRAME.to_csv(sep=";", decimal=",", index=False),
    FRAME.to_json(orient="records", lines=True),
    *(FRAME.to_json(orient=orient) for orient in ("columns", "split", "index", "table")),
    "Title\nteam,y\nann+bo,2\nbo+cy,3\nann,1\ncy+ann,4\nTotal,10\n",
    'team\ty\n["a", "b"]\t2\n["b"]\t3\n["a"]\t1\n',
    "active,y\nA+B; C+D,2\nA+B,1\nC+D; A+C,3\n",
    "bits,y\n0101,1\n1100,2\n0011,3\n",
    "a,b,c,y\n1,-1,0,2\n0,1,-1,3\n-1,0,1,1\n",
    "wood,load,y\noak,low,1\nelm,high,2\noak,high,3\nelm,low,4\n",
    "team,x,y\nann,1,2\nbo,1,2\nann,2,3\ncy,2,3\n",
    "am,am,pm\na,b,y\n1,0,2\n0,1,3\n1,1,4\n",
    binary(FRAME.to_parquet),
    WORKBOOK,
]
GAMES = [
    "members,value\na+b,2\nb+c,3\nd,1\n",
    ",a,b,c\na,0,1,2\nb,1,0,-3\nc,2,-3,0\n",
    '{"coalitions": [{"members": ["a", "b"], "value": 2}], "cover": "packing", "teams": 2}',
    '{"coalitions": [[0, 1], [2]], "values": [2, 1.5], "agents": 3, "rule": "contained"}',
    '{"values": [0, 1, 1, 3], "agents": 2}',
    "3 2\n4 2 1 2\n1 1 3\n",
    "% CATS\ngoods 3\nbids 2\ndummy 1\n0 2.5 0 1 #\n1 3 2 3 #\n",
    "3\n1 -2\n3\n",
    "2 2\n3 4\n2 1 2\n1 2\n",
]
SPECS = [
    SPEC,
    SPEC + '[options.bgcp]\nk_max = [2, 3]\n[structure]\ncover = "partition"\n',
    'methods = ["fista"]\ntolerance = 0.1\nmetrics = ["nmse"]\n[library]\nsize = 21\n'
    '[design]\nkind = "gaussian"\nundersampling = 0.5\n[truth]\nkind = "normal"\nsparsity = 0.2\n',
]


@st.composite
def damaged(draw, samples):
    random = draw(st.randoms(use_true_random=True))  # which spreads its choices evenly
    sample = random.choice(samples)
    pieces = re.findall(
        rb"[\w.]+|.", sample if isinstance(sample, bytes) else sample.encode(), re.S
    )
    for _ in range(random.choice([1, 1, 2, 4])):
        numbers = [place for place, piece in enumerate(pieces) if piece[:1].isdigit()]
        if numbers and random.random() < 0.4:
            pieces[random.choice(numbers)] = random.choice(NUMBERS).encode()
            continue
        start = random.randint(0, len(pieces))
        stop = start + random.choice([1, 1, 1, 1, 0, 2, 5, len(pieces)])
        word, repeated = random.choice(WORDS).encode(), b"".join(pieces[start:stop]) * 3
        pieces[start:stop] = [random.choice([word, word, word, repeated, random.randbytes(2)])]
    return b"".join(pieces)


@st.composite
def damaged_workbooks(draw):
    """Damage from outside seldom gets past the archive's checksums."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(WORKBOOK)) as sound, zipfile.ZipFile(buffer, "w") as archive:
        victim = draw(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml"]))
        for name in sound.namelist():
            content = sound.read(name)
            archive.writestr(name, draw(damaged([content])) if name == victim else content)
    return buffer.getvalue()


@st.composite
def odd_specs(draw):
    """Sound TOML, in which real keys have any values."""
    from pcsg_jax.fitting.registry import ESTIMATORS
    from pcsg_jax.study.spec.diagnostics import DIAGNOSTICS
    from pcsg_jax.study.spec.methods import _section_for

    random = draw(st.randoms(use_true_random=True))
    spec = tomllib.loads(random.choice(SPECS))
    numbers = [0, 1, 2, 3, -1, 40, 10**4, 10**9, 10**20, 10**400, 0.5, 1e-300, 1e300, float("nan")]
    others = [*ESTIMATORS, *DIAGNOSTICS, *["", "k", "all", "validation", "\0", True, False, {}] * 4]

    def value():
        kind = random.choices(["number", "other", "list"], [5, 2, 2])[0]
        if kind == "list":
            return [value() for _ in range(random.randrange(3))]
        return random.choice(numbers if kind == "number" else others)

    for _ in range(random.choice([1, 1, 2, 3])):
        place = random.choice(["", "options", "options", *SECTIONS])
        if place == "options":
            name = random.choice(list(ESTIMATORS))
            table = spec.setdefault(place, {}).setdefault(name, {})
            spec["methods"], keys = [name], [*_section_for(ESTIMATORS[name]).model_fields, "method"]
        elif place:
            table, keys = spec.setdefault(place, {}), list(model_of(place).model_fields)
            if kinds_of(place) and random.random() < 0.5:
                table["kind"] = random.choice(list(kinds_of(place)))
        else:
            table, keys = spec, [*Top.model_fields, "methods"]
        table[random.choice(keys)] = value()
    return spec


@contextlib.contextmanager
def result_or_input_error():
    import resource

    def overrun(*_):
        pytest.fail(f"The reader has used {CPU_SECONDS} s of processor time.")

    limits, handler = (
        resource.getrlimit(resource.RLIMIT_DATA),
        signal.signal(signal.SIGPROF, overrun),
    )
    in_use = psutil.Process().memory_info().data
    resource.setrlimit(resource.RLIMIT_DATA, (in_use + MEMORY_BYTES, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        with contextlib.suppress(pcsg.InputError), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def fuzzed(quick, *strategies):
    chosen = settings(
        max_examples=EXAMPLES or quick,
        derandomize=not EXAMPLES,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: chosen(given(*strategies)(test))


@fuzzed(
    200,
    st.one_of(damaged(LOGS), damaged(LOGS), damaged_workbooks()),
    st.sampled_from(
        [{}] * 4
        + [{role: "x"} for role in ("weight", "control", "episode")]
        + [{"members": "team"}]
    ),
    st.sampled_from([{}, {}, {"missing": "skip"}, {"layout": "members"}, {"separator": ""}]),
)
def test_tables(tmp_path, content, roles, options):
    (tmp_path / "log").write_bytes(content)
    with result_or_input_error():
        log = read_log(tmp_path / "log", "y", ReadOptions(**options), **roles)
        assert len(log) == len(log.payoffs) > 0
        assert pd.Series(log.payoffs).abs().lt(float("inf")).all()


@fuzzed(200, damaged(GAMES), st.none() | st.sampled_from(FORMATS))
def test_games(tmp_path, content, format):
    (tmp_path / "game").write_bytes(content)
    with result_or_input_error():
        game = read_game(tmp_path / "game", format)
        given = (game.values,) if game.library is None else (game.library, game.values)
        best = pcsg.solve(*given, **game.rules)
        assert json.dumps(best.to_dict(), allow_nan=False) and best.optimal


@fuzzed(50, damaged(SPECS))
def test_spec_files(tmp_path, content):
    (tmp_path / "spec.toml").write_bytes(content)
    with result_or_input_error():
        assert pcsg.Study.from_toml(tmp_path / "spec.toml").cells


@fuzzed(100, odd_specs())
def test_spec_values(spec):
    with result_or_input_error():
        assert pcsg.Study(**spec).cells
