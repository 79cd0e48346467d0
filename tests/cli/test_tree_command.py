import json
from xml.etree import ElementTree

import pytest

from overlayd.cli import main

HOSTS = ["a", "b", "c", "d"]
PRICED = {
    "source": "s",
    "receivers": HOSTS,
    "nodes": {name: {"send_ms": 20} for name in ["s", *HOSTS]} | {"relay": {"send_ms": 1, "price": 0.5}},
    "links": [[a, b, 10] for a in ["s", "relay", *HOSTS] for b in ["s", "relay", *HOSTS] if a < b],
}
LARGE = PRICED | {
    "fragments": 40,
    "nodes": {"s": {"send_ms": 1}} | {name: {"send_ms": 2} for name in ["relay", *HOSTS]},
}
ODD_NAME = '<b a="\\N">&amp;\x1b東京'
ODD = {
    "source": "s",
    "receivers": [ODD_NAME],
    "nodes": {"s": {"send_ms": 1}, "via": {"send_ms": 1}, ODD_NAME: {"send_ms": 1}},
    "links": [["s", "via", 2], ["via", ODD_NAME, 3]],
}


@pytest.fixture
def tree(tmp_path, capsys):
    def run(document, *flags):
        path = tmp_path / "problem.json"
        path.write_text(json.dumps(document))
        return main(["tree", str(path), *flags]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(("bound_ms", "cost", "paid"), [(100, 0, {}), (50, 1.5, {"relay": 3}), (44, 2, {"relay": 4})])
def test_a_delay_bound_is_met_with_the_fewest_paid_copies(tree, bound_ms, cost, paid):
    code, out, errors = tree(PRICED | {"delay_bound_ms": bound_ms}, "--json")
    result = json.loads(out)
    assert (code, errors) == (0, "")
    assert (result["cost"], result["paid_copies"], result["within_bound"]) == (cost, paid, True)


def test_a_bound_out_of_reach_is_said_plainly_beside_the_fastest_tree(tree):
    code, out, errors = tree(PRICED, "--delay-bound-ms", "30")
    assert (code, errors) == (
        1,
        "overlayd: the delay bound of 30 ms cannot be met: the fastest tree found takes 44 ms\n",
    )
    assert "cost 2; paid copies: 4 by relay" in out


def test_a_large_event_gets_stripes_beside_its_one_tree(tree):
    result = json.loads(tree(LARGE, "--json")[1])
    striped = result["striped"]
    assert 40 + 10 < striped["max_ms"] == max(striped["arrival_ms"].values()) < 0.9 * result["max_ms"]
    for children in [result["children"], *striped["trees"]]:
        assert sorted(child for row in children.values() for child in row if child != "relay") == HOSTS
    assert f"{striped['stripes']} stripes over {len(striped['trees'])} trees: mean" in tree(LARGE)[1]
    assert "in stripes: mean" in "".join(ElementTree.fromstring(tree(LARGE, "--format", "svg")[1]).itertext())
    assert "striped" not in json.loads(tree(LARGE, "--json", "--algorithm", "msdom-e")[1])


def test_a_bound_that_only_stripes_meet_is_met(tree):
    code, out, errors = tree(LARGE, "--json", "--delay-bound-ms", "100")
    result = json.loads(out)
    assert (code, errors, result["within_bound"], result["striped"]["within_bound"]) == (0, "", False, True)


def test_a_missed_budget_and_an_exceeded_fan_out_are_reported(tree):
    nodes = PRICED["nodes"] | {name: {"send_ms": 1, "max_fanout": 0} for name in HOSTS}
    nodes |= {"s": {"send_ms": 1, "max_fanout": 1}, "relay": {"send_ms": 1, "price": 1, "max_fanout": 1}}
    links = [["s", "relay", 1], *(["relay", name, 1] for name in HOSTS)]
    code, _, errors = tree(PRICED | {"nodes": nodes, "links": links}, "--algorithm", "find-tree", "--budget", "2")
    assert code == 1
    assert 'exceeds max_fanout at "relay" by 3' in errors
    assert "no tree within the budget of 2: this one costs 4" in errors


@pytest.mark.parametrize("algorithm", ["send-order", "mmdom-e"])
def test_switching_vectors_decide_the_order(tree, algorithm):
    nodes = {"s": {"send_ms": 5}, "a": {"send_ms": 5, "switch_ms": [0, 1]}, "b": {"send_ms": 5, "switch_ms": [0, 30]}}
    document = {"source": "s", "receivers": ["a", "b"], "nodes": nodes, "links": [["s", "a", 20], ["s", "b", 10]]}
    result = json.loads(tree(document, "--algorithm", algorithm, "--objective", "min-max", "--json")[1])
    assert (result["children"], result["max_ms"]) == ({"s": ["b", "a"]}, 21)


@pytest.mark.parametrize(
    ("node", "flags", "cause"),
    [
        ({"switch_ms": []}, [], 'nodes["a"].switch_ms: expected a list'),
        ({"switch_ms": [0, "2"]}, [], 'nodes["a"].switch_ms[1]: expected a number'),
        ({"price": -1}, [], 'nodes["a"].price: expected a number'),
    ],
)
def test_a_mistake_gets_one_line(tree, node, flags, cause):
    code, out, errors = tree(PRICED | {"nodes": PRICED["nodes"] | {"a": {"send_ms": 1} | node}}, *flags)
    assert (code, out, errors.count("\n")) == (1, "", 1)
    assert cause in errors


def test_names_stay_text_in_svg(tree):
    picture = ElementTree.fromstring(tree(ODD, "--format", "svg")[1])
    assert {ODD_NAME.replace("\x1b", "\\x1b"), "via", "7.0 ms"} <= {element.text for element in picture}
    assert [circle.get("fill") == "white" for circle in picture.findall("{*}circle")] == [False, True, False]


def test_names_stay_text_in_dot(tree):
    assert tree(ODD, "--format", "dot")[1].splitlines()[2:] == [
        r'  n0 [label="s\n0.0 ms"];',
        '  n0 -> n1 [label="#1, 2.0 ms"];',
        r'  n1 [label="via\n3.0 ms", style="rounded,dashed"];',
        '  n1 -> n2 [label="#1, 3.0 ms"];',
        r'  n2 [label="<b a=\"\\N\">&amp;amp;\\x1b&#26481;&#20140;\n7.0 ms"];',
        "}",
    ]
