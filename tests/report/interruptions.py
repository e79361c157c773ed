"""Replace a result again and again, stopping at each call to the file system in turn.

It forks, so it runs as a script that has not imported JAX. It prints what each stop left.
"""

import errno
import itertools
import json
import os
import signal
import sys
from pathlib import Path

from jaxmeta.report.folder import Folder

CALLS = {"open", "os.mkdir", "os.rename", "os.link", "os.symlink", "os.remove", "os.rmdir", "os.chmod"}


def result(text, *names):
    record = json.dumps({"format_version": 1, "text": text, "files": [*names, "run.json"]})
    return dict.fromkeys(names, text) | {"run.json": record}


RESULTS = {
    "old": result("old", "effects.csv", "ranks.csv", "report.html"),
    "new": result("new", "effects.csv", "pooled.csv", "report.html"),
    "next": result("next", "effects.csv"),
}


def state(path):
    """The result that a reader finds: its name if it is whole, "part" if it has no record, else "mixed"."""
    assert (path / "mine" / "notes.txt").read_text() == "mine"
    found = {file.name: file.read_text() for file in path.iterdir() if file.is_file()}
    for name, files in RESULTS.items():
        if found.items() <= files.items() and (found == files or "run.json" not in found):
            return name if found == files else "part"
    return "mixed"


def stop_at(step, how, links):
    calls = itertools.count(1)

    def hook(event, arguments):
        if event in ("os.link", "os.symlink") and not links:
            raise OSError(errno.EPERM, "No links here")
        if event not in CALLS:
            return
        count = next(calls)
        takes_space = event in ("os.mkdir", "os.link", "os.symlink") or (event, arguments[1]) == ("open", "x")
        if how == "kill" and count == step:
            os.kill(os.getpid(), signal.SIGKILL)
        if how == "interrupt" and count == step:
            raise KeyboardInterrupt
        if how == "full" and count >= step and takes_space:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sys.addaudithook(hook)
    return calls


def main(root, how, links):
    for step in itertools.count(1):
        path = root / str(step) / "result"
        Folder(path).replace(RESULTS["old"])
        (path / "mine").mkdir()
        (path / "mine" / "notes.txt").write_text("mine")
        if not (child := os.fork()):
            calls = stop_at(step, how, links)
            try:
                Folder(path).replace(RESULTS["new"])
            except BaseException as error:
                os._exit({"InputError": 2, "KeyboardInterrupt": 3}.get(type(error).__name__, 4))
            os._exit(int(next(calls) > step))
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        left = state(path)
        Folder(path).check([])
        settled = state(path)
        Folder(path).replace(RESULTS["next"])
        tidy = sorted(str(file.relative_to(path.parent)) for file in path.parent.rglob("*"))
        print(json.dumps({"code": code, "left": left, "settled": settled, "next": state(path), "tidy": tidy}))
        sys.stdout.flush()
        if code == 0:
            return


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3] == "links")
