"""Everyday Python: imports, objects, dictionaries, strings, regular expressions, JSON, floats and big integers."""
import collections
import dataclasses
import fractions
import heapq
import json
import math
import random
import re

rng = random.Random(1)


@dataclasses.dataclass
class Body:
    x: float
    y: float
    vx: float = 0.0
    vy: float = 0.0

    def pull(self, other, dt):
        dx, dy = other.x - self.x, other.y - self.y
        squared = dx * dx + dy * dy + 0.01
        scale = dt / (squared * math.sqrt(squared))
        self.vx += dx * scale
        self.vy += dy * scale


def orbits():
    bodies = [Body(rng.random(), rng.random()) for _ in range(10)]
    for _ in range(2500):
        for body in bodies:
            for other in bodies:
                body.pull(other, 1e-3)
        for body in bodies:
            body.x += body.vx * 1e-3
            body.y += body.vy * 1e-3
    return bodies[0]


def words():
    syllables = ["ka", "lo", "mi", "ne", "su", "ta", "ri"]
    text = " ".join("".join(rng.choices(syllables, k=1 + i % 4)) for i in range(80000))
    counts = collections.Counter(re.findall(r"\b(?:ka|mi)\w+", text))
    return counts.most_common(3), len(re.sub(r"(\w\w)\1", lambda match: match[1].upper(), text))


def shortest_path():
    size = 180
    cost = {(x, y): int(rng.random() * 9) + 1 for x in range(size) for y in range(size)}
    best, queue = {}, [(0, (0, 0))]
    while queue:
        distance, (x, y) = heapq.heappop(queue)
        if (x, y) not in best:
            best[x, y] = distance
            for step in (x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1):
                if step in cost and step not in best:
                    heapq.heappush(queue, (distance + cost[step], step))
    return best[size - 1, size - 1]


def records():
    rows = [{"id": i, "name": f"row {i:05}", "tags": [i % 7, i % 11], "score": rng.random()} for i in range(20000)]
    return sorted(json.loads(json.dumps(rows)), key=lambda row: (row["tags"], row["score"]))[1234]


def big_numbers():
    harmonic = sum(fractions.Fraction(1, n) for n in range(1, 5000))
    return harmonic.numerator % 1000003, pow(3, 2**2500, 7**900) % 1000003


for part in orbits, words, shortest_path, records, big_numbers:
    print(part.__name__, part())
