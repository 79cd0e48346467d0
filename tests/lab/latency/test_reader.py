import argparse
import gzip
import json
import math
import random
import statistics
import tracemalloc

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.lab.latency import (
    LatencyError,
    Overrides,
    add_latency_flags,
    grids,
    pairs,
    read_latencies,
    text,
)

LABELLED = "Site,a,b,c\na,0,25,61\nb,25,0,40\nc,61,40,0\n"
ONE_WAY = [[0, 12.5, 30.5], [12.5, 0, 20], [30.5, 20, 0]]
NESTED = {"a": {"b": 25, "c": 61}, "b": {"c": 40}}
RECORDS = [{"ms": ms, "from": a, "to": b} for a in NESTED for b, ms in NESTED[a].items()]


@pytest.fixture
def read(tmp_path):
    def read(content, name="delays", **overrides):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_latencies(path, Overrides(**overrides))

    return read


NAMED_FORMS = {
    "labelled": LABELLED,
    "gzip": gzip.compress(LABELLED.encode(), mtime=0),
    "utf-8 with a mark": LABELLED.encode("utf-8-sig"),
    "utf-16": LABELLED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": LABELLED.encode("utf-16-be"),
    "old mac line ends": LABELLED.replace("\n", "\r"),
    "declared delimiter": "sep=;\n" + LABELLED.replace(",", ";"),
    "decimal commas": ";a;b;c\na;0;25,0;61,0\nb;25,0;0;40,0\nc;61,0;40,0;0\n",
    "titles and margins": ",Sites,,,\n,Year,2024,,\n,,,,\n,,a,b,c\n,a,-,25,61\n\n,b,25,-,40\n,c,61,40,-\n,By Ops\n",
    "units in cells": ",a,b,c\na,,25 ms,0.061s\nb,25ms,,40000 µs\nc,61\u00a0ms,40 ms,\n",
    "unit in the corner": "RTT (us),a,b,c\na,0,25000,61000\nb,25000,0,40000\nc,61000,40000,0\n",
    "thousands": 'from,to,rtt (µs)\na,b,"25,000.0"\na,c,"61,000"\nb,c,40 000\n',
    "one way in the title": "One-way delay in ms\n,a,b,c\na,0,12.5,30.5\nb,12.5,0,20\nc,30.5,20,0\n",
    "columns in another order": "c,a,Site,b\n61,0,a,25\n40,25,b,0\n0,61,c,40\n",
    "no corner": "a b c\na 0 25 61\nb 25 0 40\nc 61 40 0\n",
    "named columns": "a,b,c\n0,25,61\n25,0,40\n61,40,0\n",
    "named rows": "a,0,25,61\nb,25,0,40\nc,61,40,0\n",
    "lower triangle": ",a,b,c\na\nb,25\nc,61,40\n",
    "upper triangle": ",a,b,c\na,,25,61\nb,,,40\nc,,,\n",
    "summaries": ",a,b,c,Average\na,0,25,61,43\nb,25,0,40,32\nc,61,40,0,50\nMax,61,40,61,\n",
    "a footnote with a number": LABELLED + "\nSamples,100\n",
    "words that are no units": "Sampled every second; tell us of mistakes\n" + LABELLED,
    "unit in camel case": "from,to,rttUs\na,b,25000\na,c,61000\nb,c,40000\nRows,3\n",
    "a price for each site": "site,a,b,c,price\na,0,25,61,2\nb,25,0,40,3\nc,61,40,0,1\n",
    "a column that no row matches": "site,racks,a,b,c\na,40,0,25,61\nb,25,25,0,40\nc,60,61,40,0\n",
    "a column of text": "site,a,b,c,owner\na,0,25,61,ops\nb,25,0,40,ops\nc,61,40,0,lab\n",
    "a row of prices": LABELLED + "cost,2,3,1\n",
    "a matrix with coordinates": "site,lat,lon,a,b,c\na,1,2,0,25,61\nb,3,4,25,0,40\nc,5,6,61,40,0\n",
    "upper triangle without its last row": ",a,b,c\na,,25,61\nb,,,40\n",
    "less than 1 on the diagonal": LABELLED.replace(",0", ",<1"),
    "a title that names a site": "# source: s\n" + LABELLED,
    "pairs with coordinates": "from,to,lat,lon,rtt\na,b,1,2,25\na,c,1,2,61\nb,c,3,4,40\n",
    "unheaded ends with coordinates": "p,q,x,y,ping\na,b,1,2,25\na,c,1,2,61\nb,c,3,4,40\n",
    "pairs with other means": "src_lat,src,dst,avg loss,avg\n5,a,b,1,25\n5,a,c,1,61\n6,b,c,1,40\n",
    "pairs headed lat": "src,dst,lat\na,b,25\na,c,61\nb,c,40\n",
    "json with a node named s": json.dumps({"source": "s", "region": "us", "links": RECORDS}),
    "markdown": "| | a | b | c |\n|---|--:|--:|--:|\n| a | 0 | 25 | 61 |\n| b | 25 | 0 | 40 |\n| c | 61 | 40 | 0 |\n",
    "pairs": "# measured on Monday\na b 25\na c 61 ms\nb c 40\n",
    "pairs with decimal commas": "a b 25,0\na c 61,0\nb c 40,0\n",
    "pairs with statistics": "source,destination,min,avg,max\na,b,1,25,99\na,c,1,61,99\nb,c,1,40,99\n",
    "pairs after a date": "day,x1,x2,ping\nMon,a,b,25\nMon,a,c,61\nTue,b,c,40\n",
    "pairs over a row of units": "from,to,delay\n-,-,s\na,b,0.025\na,c,0.061\nb,c,0.04\n",
    "directions at their mean": "a,b,20\nb,a,30\na,c,61\nb,c,40\n",
    "repeats at their median": "a,b,25\na,b,24\na,b,900\na,c,61\nB,c,40\n",
    "nested json": json.dumps({"data": NESTED, "meta": {"version": 1}}),
    "json with a unit": json.dumps({"unit": "s", "data": {"a": {"b": 0.025, "c": 0.061}, "b": {"c": 0.04}}}),
    "json statistics": json.dumps({a: {b: {"p50": ms, "p99": 500} for b, ms in NESTED[a].items()} for a in NESTED}),
    "json records": json.dumps(RECORDS),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json matrix": json.dumps({"names": ["a", "b", "c"], "rtt": [[0, 25, 61], [25, 0, 40], [61, 40, 0]]}),
}
NUMBERED_FORMS = {
    "commas": "0,25,61\n25,0,40\n61,40,0",
    "tabs": "0\t25\t61\n25\t0\t40\n61\t40\t0\n",
    "aligned": "  0.000 25.000 61.000\n 25.000  0.000 40.000\n 61.000 40.000  0.000\n",
    "blank diagonal": ",25,61\n25,,40\n61,40,\n",
    "lower triangle": "0\n25 0\n61 40 0\n",
    "upper triangle": "0 25 61\n0 40\n0\n",
    "data frame": ",0,1,2\n0,0,25,61\n1,25,0,40\n2,61,40,0\n",
    "data frame without an index": "0,1,2\n0,25,61\n25,0,40\n61,40,0\n",
    "pairs": "0 1 25\n0 2 61\n1 2 40\n",
    "pairs under a rule": "src,dst,ms\n-,-,-\n0,1,25\n0,2,61\n1,2,40\n",
    "pairs of floats": "src,dst,ms\n0.0,1.0,25.0\n0.0,2.0,61.0\n1.0,2.0,40.0\n",
    "json": "[[0, 25, 61], [25, 0, 40], [61, 40, 0]]",
}


@pytest.mark.parametrize(
    ("content", "names"),
    [pytest.param(content, "abc", id=form) for form, content in NAMED_FORMS.items()]
    + [pytest.param(content, "012", id=f"numbered, {form}") for form, content in NUMBERED_FORMS.items()],
)
def test_every_form_gives_the_same_table(read, content, names):
    table = read(content)
    assert table.names == list(names)
    assert table.one_way_ms == [pytest.approx(row) for row in ONE_WAY]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        ("from,to,ms\n", "no rows of delays"),
        (LABELLED.replace("40,0", "4o,0"), "row 4, column 3: '4o' is not a number"),
        (LABELLED.replace("40,0", "-40,0"), "row 4, column 3: '-40' is negative"),
        (LABELLED.replace("40,0", "1e999,0"), "row 4, column 3: '1e999' is over ten minutes"),
        (LABELLED.replace("a,0,25,61", "a,0,61"), "row 2 has 3 cells of 4"),
        (LABELLED.replace("b,25,0,40", "b,25,0,40,5"), "row 3, column 5: '5' stands in a column without a name"),
        (LABELLED.replace("c,61", "b,61"), "'b' stands twice"),
        (LABELLED.replace("Site,a,b,c", "Site,p,q,r"), "name different nodes"),
        ("0 25 61\n25 0 40\n", "--latency-"),
        ("0.0 61.0\n25.0 0.0 40.0\n61.0 40.0 0.0\n", "row 1 has 2 cells of 3"),
        ("9.5 2.5 6.1\n2.5 7.5 4.5\n6.5 4.5 1.5\n", "row 1, column 1: '9.5' is too long for a node's delay to itself"),
        ("a,b,25\na,c,61,5\nb,c,40\n", "row 2, column 4: '5' is beyond the table's 3 columns"),
        ('a,b,"1,250"\na,c,61\n', "row 1, column 3: '1,250' could have a decimal mark or a thousands mark"),
        ("a;b;1.250\na;c;61\n", "--latency-decimal"),
        ("from,to,ms\na,b,25 ± 2\n", "in row 2, '25 ± 2' is no number"),
        ("a,b,25000\na,c,61000\n", "--latency-unit"),
        ("a,b,0.025\na,c,0.061\n", "--latency-unit"),
        ("a,b,2 s\na,c,61\n", "others have no unit"),
        ("from,to,monday,tuesday\na,b,25,26\n", "columns 'monday', 'tuesday' could each be the delay"),
        ("one way is half the RTT\n" + LABELLED, "--latency-kind"),
        ("oslo,59.9,10.7\nrome,41.9,12.5\nbern,46.9,7.4\n", "--latency-layout"),
        ("name,lat,lon\noslo,59.9,10.7\nrome,141.9,12.5\n", "row 3, column 2: '141.9' is out of range"),
        ('{"a": {"b": 1, "b": 2}}', "the key 'b' stands twice"),
        ('{"a": {"b": true, "c": 5}}', "'a' to 'b', column 3: 'True' is not a number"),
        ('{"a": {"b": 1,}}', "not valid JSON"),
        ("from,to,distance_km\na,b,1340\n", "no column of delays, only 'distance_km'"),
        ("from,to,lost (%),Mbit/s\na,b,1,20\n", "--latency-column"),
        ("from,to,lat,lon\na,b,1,20\n", "no column of delays"),
        (LABELLED.replace("Site", "Distance (km)"), "'Distance (km)' is not about delays"),
        ("Packet loss\n" + LABELLED, "--latency-unit"),
        ("Sites (us)\n" + LABELLED, "states no unit clearly"),
        ("City,Distance,Average\nOslo,1340km,30ms\nRome,1100km,25ms\n", "from one place only"),
        ("Oslo,1340km,30ms\nRome,1100km,25ms\n", "from one place only"),
        ("City,Country,RTT\nOslo,Norway,30\nBergen,Norway,35\n", "from one place only"),
        ("City,RTT\nOslo,30\nRome,25\n", "from one place only"),
        (",a,b,uplink (Mbps),upload (Mbps)\na,0,25,1,2\nb,25,0,1,2\n", "could each be the uplink"),
        ("from,to,rtt,uplink\na,b,25,1Mbit\na,c,61,2Mbit\n", "differs from an earlier uplink of 'a'"),
        ("graph [\n node [ id 0 ]\n node [ id 1 ]\n edge [ source 0 target 1 ]\n]\n", "a GML graph, which is not"),
        ('<?xml version="1.0"?>\n<graphml>\n', "a GraphML graph"),
        ("digraph net {\n a -> b [weight=25]\n}\n", "a Graphviz graph"),
        ("a:\n  b: 25\n  c: 61\n", "a YAML document"),
        ("PING a\n64 bytes from a: icmp_seq=1 ttl=57 time=25.1 ms\n", "the output of ping"),
        (b"PAR1\x15\0", "a Parquet file"),
        ("1," * 5200 + "1\n", "the limit is 5,000 nodes"),
        ("".join(f"n{n},n{n + 1},9\n" for n in range(5000)), "the limit of 5,000 nodes"),
        (json.dumps([{"from": "a", "to": "b", f"k{n}": 1} for n in range(1500)]), "1,502 different keys"),
        ("[" * 100_000, "nested too deeply"),
        ("é,ü,25\nö,".encode() + b"\xff,61\n", "row 2 is not UTF-8"),
        (gzip.compress(LABELLED.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_what_cannot_be_told_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(LatencyError) as refusal:
        read(content)
    assert cause in str(refusal.value)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("content", "flags", "one_way_ms"),
    [
        ("a,b,25000\n", "--latency-unit us", 12.5),
        ("from,to,rtt\na,b,25\n", "--latency-kind one-way", 25),
        ("from,to,monday,tuesday\na,b,25,26\n", "--latency-column Tuesday", 13),
        ("a b 25 26\n", "--latency-column 4", 13),
        ("a;b;1.250\na;c;61\n", "--latency-decimal comma", 625),
        ("a;b;1.250\na;c;61\n", "--latency-decimal point", 0.625),
        ("a,b,0\na,c,61\n", "--latency-zero delay", 0),
        ("a,b,0\na,c,61\n", "", math.inf),
        ("from,to,km\na,b,25\n", "--latency-column km --latency-unit ms", 12.5),
        ("client,eu,us\nx1,25,\n", "--latency-layout labelled-matrix", 12.5),
    ],
)
def test_flags_overrule(tmp_path, content, flags, one_way_ms):
    parser = argparse.ArgumentParser()
    add_latency_flags(parser)
    (tmp_path / "delays").write_text(content)
    table = read_latencies(tmp_path / "delays", Overrides.from_flags(parser.parse_args(flags.split())))
    assert table.one_way_ms[0][1] == one_way_ms


def test_description_says_what_was_assumed(read):
    description = read("Probes\n,a,b,d\na,0,25,\nb,27,0,-1\nc,61,40,\n", "sites.csv").description
    assert description.split("; ") == [
        "sites.csv: labelled matrix, 4 nodes, 3 of 6 pairs missing, round trips (assumed",
        "--latency-kind) in ms (assumed",
        "--latency-unit)",
        "2 with only a row or only a column, such as 'c', 'd'",
        "skipped as titles or notes: row 1",
        "values of 0 or -1, taken as not measured (--latency-zero): 1",
        "pairs whose two directions differ, taken at their mean: 1",
    ]


def test_names_keep_accents_and_commas_and_lose_control_codes(read):
    content = '"Washington, D.C.",Sa\u0303o Paulo,25\nSão Paulo,West US 2,40\nWest US 2,\x1b[2Jx,9\n'
    assert read(content).names == ["Washington, D.C.", "São Paulo", "West US 2", "\\x1b[2Jx"]
    assert read(",10.0.0.1,192.168.100.200\n10.0.0.1,0,25\n").names == ["10.0.0.1", "192.168.100.200"]
    assert read("Zürich,Köln,25\n".encode("cp1252")).names == ["Zürich", "Köln"]
    assert read("Łódź,Brno,25\n".encode("cp1250"), encoding="cp1250").names == ["Łódź", "Brno"]


@pytest.mark.parametrize("name", ["map.intra", "MAP.INTRA", "renamed.txt"])
def test_rocketfuel_maps_are_one_way(read, name):
    table = read("Old+Town,+AB12 New+Town,+CD3 4\nNew+Town,+CD3 Port,+EF77 1\n", name)
    assert table.names == ["Old+Town,+AB12", "New+Town,+CD3", "Port,+EF77"]
    assert table.one_way_ms[0] == [0, 4, math.inf]


def test_coordinates(read):
    assert read("# fitted\n0 0 0 h 1\n1 -3 4 h 2\n").one_way_ms == [[0, 4], [4, 0]]
    table = read("Latitude;Longitude;City;Uplink (Mbit/s)\n0;0;a;2,5\n0;90,0;b;1 Gbit\n")
    assert table.one_way_ms[0][1] == pytest.approx(1 + 1.5 * 10_007.5 / 204, rel=1e-4)
    assert table.uplink_bps == {"a": 2.5e6, "b": 1e9}


def test_an_uplink_column_is_no_node(read):
    table = read(",uplink (Mbps),a,b\na,10,0,25\nb,,25,0\n")
    assert (table.names, table.uplink_bps) == (["a", "b"], {"a": 10e6})


@pytest.mark.parametrize(
    "content",
    [
        ",a,b,bandwidth down (Mbit/s),bandwidth up (Mbit/s)\na,0,25,900,16\nb,25,0,900,1\n",
        ",a,b,uplink\na,0,25,2MB/s\nb,25,0,1 Mbit\n",
        ",a,b,upload_MBps\na,0,25,2\nb,25,0,0.125\n",
        "from,to,rtt,uplink (Mbit/s),dst uplink (Mbit/s)\na,b,25,16,1\nb,a,25,1,16\n",
    ],
)
def test_uplinks(read, content):
    assert read(content).uplink_bps == {"a": 16e6, "b": 1e6}


def test_what_is_left_out_is_named_with_the_flag_that_takes_it(read):
    content = ",a,b,price,c\na,0,25,1,61\nb,25,0,2,40\n"
    assert "left out 'price'; left out 'c' (no row; --latency-layout labelled-matrix)" in read(content).description
    assert read(content, layout="labelled-matrix").one_way_ms == ONE_WAY


@pytest.fixture
def small_limits(monkeypatch):
    """Makes a few hundred rows count as a long file."""
    monkeypatch.setattr(grids, "HEAD_ROWS", 20)
    monkeypatch.setattr(grids, "TAIL_LINES", 5)
    monkeypatch.setattr(pairs, "BATCH_ROWS", 16)


def ping_log(count):
    """Its rows, and each pair's round trips. The node c appears only after a while."""
    rng, rows, trips = random.Random(1), [], {}
    for number in range(count):
        pair = rng.choice(["ab", "ac", "bc"] if number > 99 else ["ab"])
        trips.setdefault(pair, []).append(round(rng.uniform(20, 90), 3))
        rows.append(f"{number},{pair[0]},{pair[1]},{trips[pair][-1]}")
    return rows, [statistics.median(trips[pair]) / 2 for pair in ("ab", "ac", "bc")]


def test_a_long_list_is_read_like_a_short_one(read, small_limits):
    rows, expected = ping_log(400)
    rows[200:200] = ["", "# restarted", "seq,from,to,rtt", "0,a,b,timeout", '0,"a",c,']
    content = "\n".join(["seq,from,to,rtt", *rows, "Measured by ops"])
    delays = read(content).one_way_ms
    assert [delays[0][1], delays[0][2], delays[1][2]] == expected
    with pytest.raises(LatencyError, match=r"row 302, column 4: '\S+x' is not a number"):
        read(content.replace(rows[300], rows[300] + "x"))
    with pytest.raises(LatencyError, match="is no list of pairs"):
        read("name,lat,lon\n" + "".join(f"n{number},1,2\n" for number in range(99)))


def test_the_memory_for_a_log_does_not_grow_with_its_rows(read, small_limits, monkeypatch):
    monkeypatch.setattr(pairs, "MAX_EXACT_REPEATS", 1000)
    monkeypatch.setattr(pairs, "BATCH_ROWS", 256)
    monkeypatch.setattr(text, "_CHUNK_BYTES", 4096)
    peaks = []
    for count in (4000, 4000, 20_000):  # the first run also loads modules
        rows, expected = ping_log(count)
        content = "\n".join(["seq,from,to,rtt", *rows]).encode()
        tracemalloc.start()
        table = read(content)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert [table.one_way_ms[0][1], *table.one_way_ms[2][:2]] == pytest.approx(expected, rel=0.004)
    assert "at their median to within 0.4%" in table.description
    assert peaks[2] < 1.3 * peaks[1]


def test_workbooks(tmp_path):
    path = tmp_path / "sites.xlsx"
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Delays")
    for row in (["Our sites"], [], [None, "a", "b", "c"], ["a", 0, 1.234, "61,5"], ["b", None, 0, "40 ms"], ["c"]):
        sheet.append([None, *row])
    book.save(path)
    assert read_latencies(path).one_way_ms == [[0, 0.617, 30.75], [0.617, 0, 20], [30.75, 20, 0]]

    book.copy_worksheet(sheet)["D4"] = "=2*3"
    book.save(path)
    with pytest.raises(LatencyError, match="choose with --latency-sheet"):
        read_latencies(path)
    with pytest.raises(LatencyError, match=r"row 4, column 4: '=2\*3' is not a number"):
        read_latencies(path, Overrides(sheet="Delays Copy"))


def test_unreadable_paths(tmp_path):
    for path, cause in ((tmp_path / "absent", "No such file"), (tmp_path, "Is a directory")):
        with pytest.raises(LatencyError, match=cause):
            read_latencies(path)


CELLS = ["", "-", "0", "1", "2", "25", "1,5", "1.250", "-1", "a", "b", "A", "ms", "to", "from", "x", "y", "h", "²", '"']
CELLS += ["lat", "lon", "uplink", "Total", "[", "{", "#"]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=5),
    st.sampled_from(",;\t "),
    st.sampled_from([None, None, "matrix", "labelled-matrix", "pairs", "coordinates"]),
)
def test_any_grid_is_read_or_refused(tmp_path_factory, rows, delimiter, layout):
    path = tmp_path_factory.getbasetemp() / "grid"
    path.write_text("\n".join(map(delimiter.join, rows)))
    try:
        delays = read_latencies(path, Overrides(layout=layout)).one_way_ms
    except LatencyError:
        return
    assert all(0 <= delays[a][b] == delays[b][a] for a in range(len(delays)) for b in range(len(delays)))
