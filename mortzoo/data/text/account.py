"""The record of what reading understood, which `mortzoo data --describe` prints."""

from dataclasses import dataclass, field

from mortzoo._errors import warn

RESULT = "Result"
_ORDER = {"Table": -4, "Columns": -3, "Labels": -2, "Units": -1, "Left out": 1}


@dataclass
class Account:
    """Facts by the table that they concern, and then by topic."""

    facts: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def note(self, topic: str, fact: str, table: str = RESULT) -> None:
        facts = self.facts.setdefault(table, {}).setdefault(topic, [])
        if fact not in facts:
            facts.append(fact)

    def warn(self, message: str, topic: str = "Left out", table: str = RESULT) -> None:
        warn(message)
        rest = message.removeprefix(table)
        self.note(topic, "it" + rest if rest.startswith(" ") else rest.lstrip(":, "), table)

    def __str__(self) -> str:
        lines: list[str] = []
        for table in sorted(self.facts, key=lambda table: table == RESULT):
            lines += [""] * bool(lines) + [table]
            for topic, facts in sorted(self.facts[table].items(), key=lambda pair: _ORDER.get(pair[0], 0)):
                lines += [f"  {topic * (at == 0):12}{fact}" for at, fact in enumerate(facts)]
        return "\n".join(lines)
