"""Times to an event on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.transport.survival.samples import HORIZON, difference, patients

POINTS = "study,arm,time,survival\nS,a,0,100\nS,a,2,70\nS,a,1,90\nS,a,6,70\n"
AT_RISK = "study,arm,time,at_risk\nS,a,0,10\nS,a,3,7\nS,a,6,7\n"


def test_reconstruct_writes_the_times_and_gives_its_account(run):
    Path("points.csv").write_text(POINTS)
    Path("at_risk.csv").write_text(AT_RISK)
    line = "reconstruct --points points.csv --at-risk at_risk.csv"
    written, printed = run(f"{line} --events 3 --out times.csv"), run(line)
    assert pd.read_csv("times.csv").query("event == 1")["time"].tolist() == [1, 2, 2]
    assert printed.out.splitlines() == Path("times.csv").read_text(encoding="utf-8-sig").splitlines()
    for account in (written.out, printed.err):
        assert "3 events among 10 patients" in account and "in percent" in account
    assert (run(f"{line} --out points.csv").code, Path("points.csv").read_text()) == (2, POINTS)


@pytest.mark.long
def test_from_rows_and_times_to_a_report_that_can_be_pooled_again(run, no_plots):
    rows = patients()
    rows.query("study != 'C'").to_csv("ipd.csv", index=False)
    rows.query("study == 'C'").to_csv("site.csv", index=False)
    names = "--outcome time --event event --covariates age,male"
    run(f"summarize --ipd site.csv {names} --out aggregate.csv")
    run(f"summarize --ipd site.csv {names} --as-times --out times.csv")
    line = f"analyze --ipd ipd.csv --aggregate aggregate.csv --times times.csv {names} --method reml"
    done = run(f"{line} --measure rmst_diff --horizon {HORIZON} --out result")
    assert (done.code, "restricted mean survival to time 8" in " ".join(done.out.split())) == (0, True)
    own = pd.read_csv("result/effects.csv").query("source == 'C'")["estimate"].item()
    site = rows.query("study == 'C'")
    assert own == pytest.approx(difference(site, np.ones(len(site)), area=True))

    assert run("pool result --method reml --out again").code == 0
    for name in ("medians.csv", "proportional_hazards.csv"):
        assert Path("again", name).read_bytes() == Path("result", name).read_bytes()
    assert "Restricted mean survival to time 8 (95% interval)" in Path("again/report.html").read_text("utf-8")
    assert "--censored" in run(f"{line.replace('--event event', '')} --out other").err
