"""A comparison, for a person to read."""

from queuesight.cli.output import escaped, markdown_table, print_table
from queuesight.common.events import amount, in_plain_words
from queuesight.common.settings import format_duration
from queuesight.diagnosis.compare.comparison import Comparison
from queuesight.diagnosis.compare.verdict import Ratio

HEADINGS = ("parameter", "what", "before", "after", "ratio", "95% interval", "")


def print_comparison(result: Comparison, tolerance: float) -> None:
    print(f"{result.verdict.capitalize()}: {_reason(result, tolerance)}\n")
    if result.parameters:
        print_table(HEADINGS, _rows(result), text_columns=2)
    print(*_remarks(result), sep="\n")


def as_markdown(result: Comparison, before: str, after: str, tolerance: float) -> str:
    blocks = [f"### Queuesight: {result.verdict}", escaped(f"{after} against {before}: {_reason(result, tolerance)}")]
    if result.parameters:
        blocks.append(markdown_table(HEADINGS, _rows(result), text_columns=2))
    return "\n\n".join([*blocks, "\n".join(f"- {escaped(remark)}" for remark in _remarks(result))])


def _reason(result: Comparison, tolerance: float) -> str:
    if moved := [subject for subject in result.dearer + result.cheaper if subject in result.parameters]:
        return "; ".join(_in_words(subject, result.parameters[subject]) for subject in moved) + ", at the same load."
    if result.verdict == "same":
        return f"nothing differs by more than {tolerance:.0%}, at the same load."
    if result.more_seconds is None:
        return "more of the same data wouldn't settle it; sides of like load, with CPU measured, would help."
    minutes = -(-result.more_seconds // 60) * 60
    return f"about {format_duration(minutes)} more of each side would settle it."


def _in_words(subject: str, moved: Ratio) -> str:
    if subject.endswith(".errors"):
        return f"{moved.after:.0%} of {subject.removesuffix('.errors')} requests fail, up from {moved.before:.1%}"
    return f"{subject} ({in_plain_words(subject)}) is {_change(moved.ratio)}"


def _change(ratio: float) -> str:
    if ratio >= 3:
        return "far higher" if ratio >= 100 else f"{ratio:.1f} times as high"
    return f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'}"


def _rows(result: Comparison) -> list[list[str]]:
    marks = dict.fromkeys(result.dearer, "dearer") | dict.fromkeys(result.cheaper, "cheaper")
    rows = []
    for subject, p in sorted(result.parameters.items(), key=lambda item: item[0] not in marks):
        figures = [
            *(f"{x:.1%}" if subject.endswith(".errors") else amount(subject, x) for x in (p.before, p.after)),
            f"{p.ratio:.3g}",
            f"{p.low:.3g} to {p.high:.3g}",
        ]
        if subject not in marks and p.high > 4 * p.low:
            rows.append([subject, in_plain_words(subject), figures[0], "-", "-", "not determined", ""])
        else:
            rows.append([subject, in_plain_words(subject), *figures, marks.get(subject, "")])
    return rows


def _remarks(result: Comparison) -> list[str]:
    before, after, remarks = result.headroom.get("before"), result.headroom.get("after"), []
    if before is not None and after is not None:
        change = (
            f"stays at {before:.3g}×"
            if f"{before:.3g}" == f"{after:.3g}"
            else f"goes from {before:.3g}× to {after:.3g}×"
        )
        remarks.append(f"Headroom {change} the load that it had before.")
    if any(share is not None for share in result.failures.values()):
        was, now = ("not counted" if share is None else f"{share:.1%}" for share in result.failures.values())
        taken = " A side that doesn't count them is taken to have none." * (None in result.failures.values())
        remarks.append(f"Failed requests: {was} before, and {now} after.{taken}")
    else:
        remarks.append("Failed requests aren't counted. Give each route an `errors` signal, or failing may look cheap.")
    remarks.append(f"Windows compared: {result.windows['before']:,} before, and {result.windows['after']:,} after.")
    return remarks + [f"Note: {note}." for note in result.notes]
