"""Bills households for their energy: market.py MARKET READINGS OUTPUT.

MARKET holds prices.csv and certificates/NAME.pem; READINGS holds NAME.csv and NAME.sig.
"""

import csv
import sqlite3
import subprocess
import sys
from pathlib import Path

MOST_KILOWATTS = 10_000


def say(line: str) -> None:
    """Reports progress at once."""
    print(line, flush=True)


def is_signed(readings: Path, certificate: Path) -> bool:
    command = ["openssl", "pkeyutl", "-verify", "-rawin", "-certin", "-inkey", str(certificate)]
    command += ["-in", str(readings), "-sigfile", str(readings.with_suffix(".sig"))]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def watts_by_minute(readings: Path) -> dict[int, int]:
    """Reads rows of `unix time,kilowatts`. A meter that runs backwards counts as still."""
    watts: dict[int, int] = {}
    with readings.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for line, row in enumerate(csv.reader(file), 1):
            if len(row) == 1:
                row = [field.strip('"') for field in row[0].replace("\t", ";").split(";")]
            try:
                time, power = row if any(row[2:]) else row[:2]
                minute, kilowatts = int(time) // 60, float(power)
            except ValueError:
                text = "".join(row).strip()
                if not text or not (watts or text[0].isdigit()):
                    continue  # An empty row, or a heading.
                raise ValueError(f"line {line} is not a time and a power") from None
            if minute in watts or not 0 <= minute < 2**32 or not abs(kilowatts) <= MOST_KILOWATTS:
                raise ValueError(f"line {line} repeats a minute or is out of range")
            watts[minute] = max(0, round(kilowatts * 1000))
    return watts


def load(database: sqlite3.Connection, certificates: Path, folder: Path) -> list[str]:
    """Loads each household that has a certificate. Returns a line for each that is left out."""
    left_out = []
    for number, name in enumerate(sorted(path.stem for path in certificates.iterdir())):
        readings = folder / f"{name}.csv"
        say(f"checking {name}")
        try:
            if not is_signed(readings, certificates / f"{name}.pem"):
                raise ValueError("bad signature")
            say(f"verified {name}")
            rows = watts_by_minute(readings).items()
        except (ValueError, csv.Error) as error:
            left_out.append(f"left out {name}: {error}")
            say(left_out[-1])
            continue
        database.execute("INSERT INTO household VALUES (?, ?)", (number, name))
        database.executemany(f"INSERT INTO reading VALUES ({number}, ?, ?)", rows)
    return left_out


def money(millionths: int) -> str:
    return f"{millionths // 10**6}.{millionths % 10**6:06}"


def bill(market: Path, readings: Path, output: Path) -> sqlite3.Connection:
    """Writes the bills, and returns the database in which they were worked out."""
    code = Path(__file__).parent
    database = sqlite3.connect(":memory:")
    database.executescript((code / "tables.sql").read_text())
    with (market / "prices.csv").open() as file:
        prices = csv.DictReader(file)
        database.executemany("INSERT INTO price VALUES (:capacity, :hydro, :gas)", prices)
    left_out = load(database, market / "certificates", readings)
    database.executescript((code / "bills.sql").read_text())

    # A file each, so that a household can prove its bill without showing another's.
    (output / "bills").mkdir()
    for name, amount in database.execute("SELECT name, amount FROM bill"):
        (output / "bills" / f"{name}.txt").write_text(f"{name} owes {money(amount)}\n")
    (total,) = database.execute("SELECT ifnull(sum(hydro + gas), 0) FROM cost").fetchone()
    (output / "summary.txt").write_text("\n".join([f"total cost {money(total)}", *left_out, ""]))
    say("wrote the bills")
    return database


if __name__ == "__main__":
    bill(*map(Path, sys.argv[1:]))
