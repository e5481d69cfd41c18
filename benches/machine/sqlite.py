"""The benchmark's Linux workload: Python fills, indexes and queries an SQLite table."""

import random
import sqlite3
from collections import defaultdict

METERS, MINUTES = 100, 1000

random.seed(1)
db = sqlite3.connect(":memory:")
db.execute("create table readings (meter integer, minute integer, power real)")
db.executemany(
    "insert into readings values (?, ?, ?)",
    ((meter, minute, random.random()) for minute in range(MINUTES) for meter in range(METERS)),
)
db.execute("create index by_meter on readings (meter)")
totals = db.execute("select meter, sum(power) from readings group by meter").fetchall()

hourly: dict[str, float] = defaultdict(float)
for meter, minute, power in db.execute("select * from readings order by power"):
    hourly[f"{meter}/{minute // 60}"] += power

if abs(sum(hourly.values()) - sum(total for _, total in totals)) > 1e-6:
    raise SystemExit("the sums differ")
