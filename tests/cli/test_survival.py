"""Times to an event on the command line."""

from pathlib import Path

import pandas as pd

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
