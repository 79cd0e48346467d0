import gzip
import json

import pytest

from overlayd.cli import main
from overlayd.lab.problem_file import ProblemFileError, read_problem

EXAMPLE = {
    "source": "a",
    "receivers": ["b", "são paulo"],
    "nodes": {"a": {"send_ms": 10}, "b": {"send_ms": 5}, "são paulo": {"send_ms": 5}},
    "links": [["a", "b", 20], ["b", "são paulo", 7]],
}
TEXT = json.dumps(EXAMPLE, ensure_ascii=False, indent=1)


@pytest.fixture
def save(tmp_path):
    def write(content=None, **changes):
        path = tmp_path / "problem.json"
        path.write_bytes(json.dumps(EXAMPLE | changes).encode() if content is None else content)
        return str(path)

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("ã", "a\u0303", 1).encode(),
        gzip.compress(TEXT.encode()),
    ],
    ids=["utf-8", "bom", "utf-16", "utf-16-be", "utf-32", "crlf", "decomposed", "gzip"],
)
def test_the_example_however_it_was_saved(save, capsys, content):
    assert main(["tree", save(content), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["children"], result["mean_ms"], result["max_ms"]) == ({"a": ["b"], "b": ["são paulo"]}, 36, 42)
    assert result["build_ms"] > 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"[]", "the top level: expected an object"),
        (b'{\n"source": "a",\n}', r"line \d, column \d+: not JSON"),
        (b'{"nodes": {"a": 1, "a": 2}}', '"a" stands twice'),
        (b"[" * 100_000, "nested too deeply"),
        (TEXT.encode("cp1252"), "save it as UTF-8"),
    ],
    ids=["empty", "list", "comma", "twins", "deep", "code page"],
)
def test_a_file_that_is_no_problem(save, content, cause):
    with pytest.raises(ProblemFileError, match=cause):
        read_problem(save(content))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"recievers": []}, 'unknown key "recievers"; did you mean "receivers"'),
        ({"source": "A"}, 'source: "A" is not in "nodes"; did you mean "a"'),
        ({"receivers": "b"}, "receivers: expected a list"),
        ({"nodes": {"a": {}}}, r'nodes\["a"\]: "send_ms" is missing'),
        ({"nodes": {"a": {"send_ms": True}}}, "send_ms: expected a number"),
        ({"nodes": {"a": {"send_ms": 1, "max_fanout": 1.5}}}, "max_fanout: expected a whole number"),
        ({"nodes": {"a": {"send_ms": 1}, "a ": {"send_ms": 1}}}, "look like one name"),
        ({"links": [["a", "b"]]}, r"links\[0\]: expected \[name, name, delay"),
        ({"links": [["a", "b", "1,5"]]}, r"links\[0\]\[2\]: expected a number from 0 to 1000000000"),
        ({"links": [["a", "b", 1, 2]]}, r"links\[0\]: expected \[name, name, delay"),
        ({"links": [{"a": "b"}]}, r"links\[0\]: expected \[name, name, delay"),
        ({"links": [["a", 1.5, 1]]}, r"links\[0\]\[1\]: expected a name, not 1.5"),
        ({"nodes": {"a": 10}}, r'nodes\["a"\]: expected an object with "send_ms", not 10'),
        ({"nodes": {"a": {"send": 1}}}, 'unknown key "send"; did you mean "send_ms"'),
        ({"nodes": {"a": {"send_ms": 10**400}}}, "send_ms: expected a number"),
        ({"nodes": {"a": {"send_ms": 1, "switch_ms": []}}}, "switch_ms: expected a list of 1 or more items"),
        ({"nodes": {"\ud800": {"send_ms": -1}}}, "expected a number"),
        ({"\ud800": 1}, "the top level"),
        ({"links": [["a", "b", float("nan")]]}, "not NaN"),
        ({"links": [["a", "a", 1]]}, "to itself"),
        ({"links": [["a", "b", 1], ["b", "a", 2]]}, r"links\[1\]: gives 2.0 ms where links\[0\] gives 1.0"),
        ({"fragments": 0}, "fragments: expected a whole number from 1"),
    ],
)
def test_a_mistake_is_named_with_its_place(save, changes, cause):
    with pytest.raises(ProblemFileError, match=cause):
        read_problem(save(**changes))


def test_nodes_may_be_numbered_and_whole_numbers_may_have_a_point(save):
    nodes = {"7": {"send_ms": 1, "max_fanout": 1.0}, "8": {"send_ms": 1}}
    numbered = {"source": 7, "receivers": ["8"], "nodes": nodes, "links": [[7, 8, 3]], "fragments": 2.0}
    problem, names = read_problem(save(**numbered, **{"$schema": "problem.schema.json"}))
    assert (names, problem.graph.links(), problem.fragments, problem.max_fanout[0]) == (["7", "8"], [(0, 1, 3)], 2, 1)


def test_only_the_simplest_algorithms_take_any_number_of_nodes(save, capsys, monkeypatch):
    monkeypatch.setattr("overlayd.cli.tree.MAX_NODES", 2)
    assert main(["tree", save()]) == 1
    assert "has 3 nodes, and the limit for this algorithm is 2" in capsys.readouterr().err
    assert main(["tree", save(), "--algorithm", "spt"]) == 0


def test_an_unreachable_receiver_is_named(save, capsys):
    assert main(["tree", save(links=[["a", "b", 20]])]) == 1
    assert 'from the source to "são paulo"' in capsys.readouterr().err


def test_the_drawing_keeps_names_from_acting_on_the_terminal(save, capsys):
    assert main(["tree", save(TEXT.replace('"b"', '"b\\u001b[2J"').encode())]) == 0
    assert capsys.readouterr().out.startswith("a\n└─ b\\x1b[2J  30.0 ms\n   └─ são paulo  42.0 ms\n")
