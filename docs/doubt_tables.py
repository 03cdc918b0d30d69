"""Write the tables of docs/trust.md from the catalogue of doubts: python docs/doubt_tables.py."""

import re
from pathlib import Path

from det.core.verdict.catalogue import TOPICS
from det.core.verdict.remedy import in_python

PAGE = Path(__file__).with_name("trust.md")
START = "<!-- Made by doubt_tables.py from here on. -->\n"


def tables() -> str:
    """One for each topic."""
    lines = []
    for topic, entries in TOPICS.items():
        lines += ["", f"### {topic}", "", "| Code | Meaning | Fix |", "| --- | --- | --- |"]
        for entry in entries:
            fix = " ".join(remedy.worded(in_python) for remedy in entry.remedies) or "Read its message."
            fix = re.sub(r"det\.pl\.\w+|\w+=[\w']*", r"`\g<0>`", fix)
            lines.append(f"| `{entry.code}` | {entry.meaning} | {fix} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").partition(START)[0] + START + tables(), encoding="utf-8")
