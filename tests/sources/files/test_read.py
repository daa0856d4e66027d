import contextlib
import gzip
import io
import tracemalloc

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from cellwatch.config.input import InputSettings
from cellwatch.errors import CellwatchError
from cellwatch.sources.files.read import read_files
from tests.sources.files.reading import read, saved
from tests.sources.files.test_saved_forms import FORMS

HEADER = "time,voltage_v,current_a\n"
T0 = 1_700_000_000


def part(folder, name, times):
    return saved(folder, "cell_id," + HEADER + "".join(f"a,{t},3.7,1\n" for t in times), name)


def nasa_mat():
    data = {"Time": [0, 10], "Voltage_measured": [4.1, 4], "Current_measured": [0, -2.0]}
    tests = [{"time": [2008, 4, 2, 13, 8, 17.5], "data": data}, {"data": {"Re": 0.05}}]
    scipy.io.savemat(content := io.BytesIO(), {"B1": {"cycle": tests}})
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "time", "amperes"),
    [
        ("Test Time / s,Voltage / V,Current / A\n5,3.7,-2", 5, 2),
        ("Unix Time / s,Voltage / V,Current / A\n1700000000,3.7,-2", T0, 2),
        ("Test_Time(s),Step_Time(s),Current(A),Voltage(V)\n5,1,-2,3.7", 5, 2),
        ("Title\nTest (Sec)\tAmps\tVolts\tState\n5\t2\t3.7\tD", 5, 2),
        ("Title\nTest (Sec)\tAmps\tVolts\tState\n5\t2\t3.7\tC", 5, -2),
        ("Time,Total Time,Current(mA),Voltage(V)\n0:00:01,26:00:05,-2000,3.7", 93605, 2),
        ("EC-Lab\nNb header lines : 4\ntime U I\ntime/s\tEwe/V\t<I>/mA\n5\t3,7\t-2000", 5, 2),
        # Not from a cycler, so in our sign.
        ("Time (min),Voltage,Current\n5,3.7,2", 300, 2),
        ("test,time,voltage,current\n9,5,3.7,2", 5, 2),
        ("unix_time,voltage,current\n1700000000,3.7,2", T0, 2),
        ("test_time,voltage_v,current_a\n5,3.7,2", 5, 2),
    ],
)
def test_each_format_has_its_time_units_and_sign(tmp_path, content, time, amperes):
    found = read(saved(tmp_path, content, "cell 7.csv"))
    assert (found.ids, found.time) == (["cell 7"], [time])
    assert (found.voltage_v, found.current_a) == ([3.7], [amperes])


def test_a_nasa_mat_file(tmp_path):
    found = read(saved(tmp_path, nasa_mat(), "B1.mat"))
    assert (found.time, found.current_a) == ([1207141697.5, 1207141707.5], [0, 2])


def test_a_date_beyond_the_calendar_costs_only_its_row(tmp_path):
    days = pa.array([1, 2**31 - 1], pa.date32())
    pq.write_table(
        pa.table({"time": days, "voltage_v": [3, 3], "current_a": [1, 1]}), tmp_path / "a"
    )
    found = read(tmp_path / "a")
    assert (found.time, found.rejected[0]["reason"]) == ([86400], "bad_time")


def test_columns_map_an_unknown_format(tmp_path):
    path = saved(tmp_path, "Aika;Jännite (mV);Virta\n1;3712;-2,5\n")
    with pytest.raises(CellwatchError, match=r"'Aika'.*--columns time=NAME"):
        read(path)
    columns = "Time=aika,voltage_v=JÄNNITE\xa0(mV),current_a=Virta,cell_id='a'"
    found = read(path, columns=columns, current_positive="charge")
    assert (found.ids, found.voltage_v, found.current_a) == (["a"], [3.712], [2.5])


def test_a_pack_in_one_column_and_one_over_the_limit(tmp_path):
    text = 'pack_id,time,current_a,cell_voltages_v\np,1,2,"3,3,3"\nq,1,2,"3.1,3.2"\n'
    found = read(saved(tmp_path, text), max_pack_cells=2)
    assert (found.ids, found.voltage_v) == (["q/1", "q/2"], [3.1, 3.2])
    assert [(r["cell_id"], r["reason"]) for r in found.rejected] == [("p", "too_large")]


def test_a_pack_in_numbered_columns(tmp_path):
    path = saved(tmp_path, "time,current_a,V2,V1,V3\n1,2,3.2,3.1,3.6\n", "van.csv")
    found = read(path, columns="cell_voltages_v=V*")
    assert (found.ids, found.voltage_v) == (["van/1", "van/2", "van/3"], [3.1, 3.2, 3.6])
    assert found.pack_median_v == [3.2] * 3


@pytest.mark.parametrize(
    "content",
    [
        "cell_id,cycle,capacity_ah\na,1,1.1\na,2,1.05\n",
        "cell_id;cycle;capacity_ah\na;1;1.100\na;2;1.050\n",
        'cell_id,cycle,capacity_ah\na,1,"1,100"\na,2,"1,050"\n',
        "Cell;Cycle Index;Discharge Capacity (mAh)\na;1;1100\na;2;1050\n",
        '{"cell_id":"a","cycle":1,"capacity_ah":1.1}\n{"cell_id":"a","cycle":2,"capacity_ah":1.05}',
    ],
)
def test_capacity_per_cycle(tmp_path, content):
    cycles = read(saved(tmp_path, content)).cycles
    assert [(c["cell_id"], c["cycle"], c["capacity_ah"], c["time"]) for c in cycles] == [
        ("a", 1, 1.1, None),
        ("a", 2, 1.05, None),
    ]


@pytest.mark.parametrize("origin", [0, T0])
def test_files_of_one_cell_are_put_in_time_order(tmp_path, origin):
    times = [origin + t for t in range(15)]
    paths = [part(tmp_path, f"{k}.csv", times[k : k + 5]) for k in (10, 0, 5)]
    found = read(*paths)
    assert (found.time, found.rejected) == (times, [])
    assert found.batches[-1].done == 1


def test_files_whose_clocks_start_afresh_keep_the_given_order(tmp_path):
    first, second = [30.02, 60, 900], [30.01, 60, 800]
    assert read(part(tmp_path, "a", first), part(tmp_path, "b", second)).time == first + second


def test_dates_that_two_files_cover_are_used_once(tmp_path):
    later = part(tmp_path, "b", range(T0 + 50, T0 + 150))
    found = read(later, part(tmp_path, "a", range(T0, T0 + 100)))
    assert found.time == [*range(T0, T0 + 100), *range(T0 + 99, T0 + 150)]
    assert [record["source"]["row"] for record in found.rejected] == list(range(2, 51))
    assert found.batches[-1].reject(0, {})["source"] == {"file": str(later), "row": 51}


def test_a_file_read_backwards_keeps_its_row_numbers_and_extra_columns(tmp_path):
    text = "reference_soc," + HEADER + "".join(f"0.{t},{t},3.7,1\n" for t in (4, 3, 2, 1))
    (batch,) = read(saved(tmp_path, text), extra=["reference_soc"]).batches
    assert batch.extra["reference_soc"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert batch.reject(0, {})["source"]["row"] == 5


def test_a_large_file_is_streamed(tmp_path):
    block = gzip.compress(
        b"1700000000.25,3.712,2.01,some long comment that is not read\n" * 100_000
    )

    def peak(blocks):
        path = saved(tmp_path, gzip.compress(b"time,voltage_v,current_a,note\n") + block * blocks)
        tracemalloc.start()
        count = sum(len(batch.readings) for batch in read_files([path], InputSettings()))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == 100_000 * blocks
        return most

    assert peak(12) < 1.3 * peak(3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (HEADER, "no rows"),
        (HEADER + "noon,3.7,1\n", "Row 2: The time 'noon'"),
        ("time (s),voltage_v,current_a\n1766286341250,3.7,1\n", 'input.time_unit = "ms"'),
        (HEADER + "00:30,3.7,1\n00:40,3.7,1\n", "h:mm:ss"),
        ("time,voltage_v,current_a,Current_A\n1,3.7,1,2\n", "two columns"),
        (gzip.compress(HEADER.encode() + b"1,3.7,1\n" * 9000)[:-20], "cut short"),
        (FORMS["parquet"][:-20], "cut short"),
        (FORMS["workbook"][:-200], "not a workbook"),
        # An unknown data type, on which scipy's reader crashes.
        (nasa_mat().replace(b"\x09\0\0\0\x10", b"\x09\x7f\0\0\x10"), "damaged"),
        (b"NEWARE\x00", "export it as CSV"),
        (b"ULog\x01\x12\x35", "ulog2csv"),
        (bytes(range(16)) * 40, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_is_named_with_the_cause(tmp_path, content, cause):
    with pytest.raises(CellwatchError, match=f"cell.csv: .*{cause}"):
        read(saved(tmp_path, content))


SEEDS = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
SEEDS += [
    b"Test_Time(s),Date_Time,Current(A),Voltage(V),State\n1,3/4/2020 1:02:03,1,3,C\n2,,1,3,D\n",
    b"cell_id,cycle,capacity_ah,time\na,1,1.1,5\na,2,1.05,6\n",
    b'pack_id,time,current_a,cell_voltages_v,cell_temperatures_c1\np,1,2,"3.1,3.2",20\n',
]
PIECES = st.binary(max_size=3) | st.sampled_from(
    [b'"', b",", b";", b"\n", b":", b"-", b"9" * 400, b"e999", b"[", b"{", b"null", b"\x00"]
)


@st.composite
def damaged_files(draw):
    content = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(content)))
        content = content[:at] + draw(PIECES) + content[at + draw(st.integers(0, 8)) :]
    return content


@settings(max_examples=400)
@given(damaged_files())
def test_a_damaged_file_gives_sound_rows_or_a_message(tmp_path_factory, content):
    with contextlib.suppress(CellwatchError):
        found = read(saved(tmp_path_factory.getbasetemp(), content))
        assert len(found.ids) == len(found.rows) and np.isfinite(found.time).all()
        assert orjson.dumps([found.ids, found.cycles, found.rejected])
        assert all(
            batch.reject(0, {})["source"]["row"] for batch in found.batches if len(batch.readings)
        )
