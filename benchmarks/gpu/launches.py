"""Count the launches and the waits in a program that XLA has compiled for a GPU.

A launch is a kernel or a copy. A wait is a test of a loop, or a branch, that the host can decide
only by reading from the device. Gradients are recognised by their cosine, so f must have a sine.
"""

import collections
import re
from typing import NamedTuple

_LAUNCHES = {"fusion", "custom-call", "sort", "copy"}
_UNROLLED = 2  # a loop with more gradients in a turn holds more than bare steps
_FACTORISATION = re.compile("potrf|getrf|geqrf|syevd|syevj|gesvd")


class Counts(NamedTuple):
    launches: int = 0
    waits: int = 0
    gradients: int = 0

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(*(a + times * b for a, b in zip(self, other, strict=True)))

    def per_gradient(self) -> tuple[float, float]:
        gradients = self.gradients or float("nan")
        return self.launches / gradients, self.waits / gradients


class Instruction(NamedTuple):
    operation: str
    calls: list[str]  # the computations that it runs, but for a loop's test
    turns: int | None  # of a loop whose length is known
    factorises: bool


class Module:
    def __init__(self, text: str) -> None:
        self.bodies: dict[str, list[Instruction]] = collections.defaultdict(list)
        name = self.entry = ""
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(", line):
                name = header[2]
                self.entry = name if header[1] else self.entry
            elif operation := re.match(r"\s+(?:ROOT )?%\S+ = .*?[\])}] ([a-z-]+)\(", line):
                self.bodies[name].append(_instruction(operation[1], line))

    def main_loop(self) -> Counts:
        """One round of the loop that takes the most gradients, with every stage due once.

        Stages that factorise are left out: few instances need them, and seldom.
        """
        loops = [i for i in self.bodies[self.entry] if i.calls and i.operation == "while"]
        return max(map(self._cost, loops), key=lambda counts: counts.gradients)

    def step(self) -> Counts:
        """One turn of the loop of bare steps: of those of known length, it has most gradients."""
        loops = (i for body in self.bodies.values() for i in body if i.turns)
        turns = ((i.turns or 0, self._total(i.calls[0])) for i in loops)
        steps = [(n * turn.gradients, turn) for n, turn in turns if turn.gradients <= _UNROLLED]
        return max(steps, default=(0, Counts()))[1]

    def newton_step(self) -> Counts:
        """One turn of the innermost open loop that factorises, with all of its branches taken.

        That evaluates the model, tries a point, and plans a step.
        """
        loops = (i for body in self.bodies.values() for i in body if i.operation == "while")
        bodies = [i.calls[0] for i in loops if not i.turns and self._factorises(i.calls[0], -1)]
        return min((self._total(name, thrifty=False) for name in bodies), default=Counts())

    def _total(self, name: str, thrifty: bool = True) -> Counts:
        total = Counts()
        for instruction in self.bodies[name]:
            total = total.plus(self._cost(instruction, nested=thrifty, thrifty=thrifty))
        return total

    def _cost(self, instruction: Instruction, nested: bool = False, thrifty: bool = True) -> Counts:
        operation, calls, turns, _ = instruction
        if operation in _LAUNCHES:
            inner = (i.operation for name in calls for i in self.bodies[name])
            return Counts(launches=1, gradients=int("cosine" in inner))
        if operation not in ("while", "conditional", "call"):
            return Counts()
        dearest = max((self._total(name, thrifty) for name in calls), key=sum)
        if turns or operation == "call":
            return Counts().plus(dearest, turns or 1)
        rare = nested and any(self._factorises(name, depth=1) for name in calls)
        return Counts(waits=1).plus(dearest, not rare)

    def _factorises(self, name: str, depth: int) -> bool:
        return any(
            i.factorises or (depth and any(self._factorises(n, depth - 1) for n in i.calls))
            for i in self.bodies[name]
        )


def _instruction(operation: str, line: str) -> Instruction:
    keys = r"(?:body|calls|to_apply|(?:true|false)_computation|branch_computations)"
    named = " ".join(re.findall(keys + r"=(\{[^}]*\}|\S+)", line))
    turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
    return Instruction(
        operation=operation,
        calls=re.findall(r"%([\w.-]+)", named),
        turns=int(turns[1]) if turns else None,
        factorises=operation == "custom-call" and bool(_FACTORISATION.search(line)),
    )
