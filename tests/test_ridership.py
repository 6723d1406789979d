"""Counted passengers take the place of an import's assumed ones. Route 007 has eight trips a day each way."""

import pytest
from pytest import approx

import transitjax as tj
from tests.records import boardings

EAST = "StopID,Route,DailyBoard\nA1,Seven,80\nA2,Seven,32\nA4,Seven,16\n"
PER_HOUR = [60, 12, 0, 6, 0]
"""Only eastbound buses pick up at A1. The other stops' passengers are shared with the westbound ones."""


@pytest.fixture
def counted(load, tmp_path):
    def imported(text, name="counts.csv", **options):
        (tmp_path / "ride").mkdir(exist_ok=True)
        (tmp_path / "ride" / name).write_text(text)
        path = tmp_path / "ride" if name.endswith(".txt") else tmp_path / "ride" / name
        return load(**{"routes": "007"} | options, ridership=path)

    return imported


def test_a_days_boardings_are_shared_among_the_buses_that_pick_up_there(counted):
    scenario, warned = counted(EAST)
    assert boardings(scenario, "007_0") == approx(PER_HOUR, abs=0.01) and not warned
    assert boardings(scenario, "007_1") == approx([0, 6, 0, 12, 0], abs=0.01)
    assert [text.partition(":")[0] for text in scenario.assumptions if "count" in text] == ["demand", "destinations"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("stop;route_id;dir;hour;Avg Ons\nA1;7;0;7;60\nA2;7;0;7;12,0\nA4;7;0;7;6\nA1;7;0;6;900\n", "by hour.csv"),
        (
            "stop_id,route_id,Day Type,boardings\n"
            "A1,007,Weekday,80\nA2,007,Weekday,32\nA4,007,Weekday,16\nA1,007,Sat,9\n",
            "a.csv",
        ),
        (
            "date,stop_id,route,ons\n20190513,A1,007,60\n20190514,A1,007,100\n20190514,A2,007,64\n20190513,A4,007,32\n",
            "a.csv",
        ),
        (
            "total_boardings,ridership_start_date,ridership_end_date,saturday,sunday,route_id,stop_id\n"
            + "".join(
                f"{10 * day},20190506,20190519,0,0,007,{stop}\n" for stop, day in (("A1", 80), ("A2", 32), ("A4", 16))
            )
            + "1280,20190506,20190519,0,0,007,\n",
            "ridership.txt",
        ),
        (
            "trip_id,stop_id,stop_sequence,record_use,boardings,service_date\n"
            "e420,A1,0,0,6,20190513\ne420,A1,0,0,10,20190514\ne420,A2,10,0,8,20190514\n"
            "e430,A1,0,0,12,20190514\ne430,A4,30,0,2,20190514\ne440,A1,0,1,,20190514\ne410,A1,0,0,99,20190514\n",
            "board_alight.txt",
        ),
    ],
    ids=["by hour", "by kind of day", "by date", "GTFS-ride totals", "GTFS-ride by trip"],
)
def test_other_layouts_give_the_same_passengers(text, name, counted):
    assert boardings(counted(text, name)[0], "007_0") == approx(PER_HOUR, abs=0.01)


def test_alightings_set_the_destinations_and_other_lines_keep_their_assumption(counted):
    text = "stop_id,route_id,direction_id,on,off\nA1,007,0,80,0\nA2,007,0,40,24\nA3,007,0,0,96\nQ9,007,0,7,0\n"
    scenario, warned = counted(text, routes="007,F", transfer_share=0)
    leaving = [
        sum(flow.per_hour for flow in scenario.demand if (flow.line, flow.destination) == ("007_0", i))
        for i in (2, 3, 5)
    ]
    assert leaving == approx([18, 72, 0], abs=0.05)
    assert (
        "left out 7 of 127 boardings a day" in warned
        and "'Q9'" in warned
        and "lines '007_1', 'F', which keep" in warned
    )
    assert any(
        text.startswith("demand: 40 passengers a trip") and text.endswith("007_1, F)") for text in scenario.assumptions
    )


def test_rows_that_may_be_several_days_are_warned_of(counted):
    warned = counted("month,stop_id,route_id,boardings\nMay,F1,F,520\nJune,F1,F,520\n", routes="F")[1]
    assert "may differ in 'month'" in warned and "over 500 passengers on each trip" in warned


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stop_id,route_id,people\nA1,007,5\n", "no column boardings"),
        ("stop_id,route_id,boardings\nA1,007,-5\n", "row 2, column boardings: -5 is negative"),
        ("stop_id,route_id,boardings\nQ1,007,5\n", "none of its rows"),
        ("stop_id,route_id,boardings\n", "no counts"),
        ("stop_id,route_id,boardings,date\nA1,007,5,20190512\n", "no counts for a day like Tuesday"),
    ],
)
def test_refusals_name_the_cause(text, message, counted):
    with pytest.raises(tj.InputError, match=message):
        counted(text)
