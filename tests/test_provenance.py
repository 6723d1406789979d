"""A scenario keeps the warnings of its making, and its on-time window."""

import shutil
from pathlib import Path

import pytest

import transitjax as tj
from tests import networks
from tests.gtfs_feed import imported, write_feed
from tests.records import calibrated, retimed, visits, without

STORED = Path(__file__).parent / "stored" / "scenario-2-provenance"


def test_an_imports_warnings_are_given_and_kept_without_the_users_folders(feed, tmp_path, cli):
    del feed["agency"]
    scenario, warned = imported(write_feed(feed, tmp_path / "feed.zip"))
    kept = "\n".join(scenario.provenance.warnings)
    assert "no known time zone" in kept and kept == warned.replace(f"{tmp_path}/", "") != warned
    tj.save_scenario(scenario, tmp_path / "out")
    assert tj.load_scenario(tmp_path / "out").provenance == scenario.provenance
    assert "no known time zone" in cli("check", tmp_path / "out")[1]
    tj.save_scenario(networks.single_line(), tmp_path / "out", overwrite=True)
    assert tj.load_scenario(tmp_path / "out").provenance.warnings == ()


def test_calibrating_adds_its_warnings_and_withdraws_an_older_check(tmp_path):
    base = calibrated(visits(days=1), tmp_path).scenario.replace(provenance=tj.load_scenario(STORED).provenance)
    with pytest.warns(UserWarning) as heard:
        sample = without(retimed(visits(days=1), lambda time, _: time.time()), "service_date")
        kept = calibrated(sample, tmp_path, scenario=base).scenario.provenance
    assert kept.warnings[0] == base.provenance.warnings[0] and "one day" in kept.warnings[-1] and len(heard) == 1
    assert base.provenance.checked and not kept.checked


def test_provenance_is_no_part_of_what_a_scenario_is():
    stored = tj.load_scenario(STORED)
    assert (stored.on_time.late_s, stored.provenance.checked[0].observed["trip_s"]) == (300, 900)
    assert len({stored, stored.replace(provenance={})}) == 1 and stored != stored.replace(on_time={})


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("provenance.toml", "format = 1", "format = 9", "upgrade transitjax"),
        ("provenance.toml", "warnings", "notes", "provenance.toml, key notes"),
        ("scenario.toml", "format = 2", "format = 1", "key on_time: belongs to format 2"),
        ("scenario.toml", "late_s = 300", "late_s = -1", "key on_time.late_s"),
    ],
)
def test_a_fault_is_named(tmp_path, name, old, new, words):
    path = shutil.copytree(STORED, tmp_path / "copy") / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(tj.InputError, match=words):
        tj.load_scenario(path.parent)
