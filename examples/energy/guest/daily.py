"""Bills households for one day, and adds each bill to its balance: daily.py MARKET READINGS STATE OUTPUT.

STATE holds ledger.db from one day to the next.
"""

import sys
from pathlib import Path

import market

TABLES = """
CREATE TABLE IF NOT EXISTS ledger.balance (name TEXT PRIMARY KEY, amount INTEGER) STRICT, WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS ledger.day (last_minute INTEGER) STRICT;
"""
IS_BILLED = "SELECT min(minute) <= (SELECT max(last_minute) FROM day) FROM reading"
ADD_BILLS = """
INSERT INTO day SELECT max(minute) FROM reading;
INSERT INTO balance SELECT name, amount FROM bill WHERE true
ON CONFLICT DO UPDATE SET amount = amount + excluded.amount;
"""


def main(program: Path, readings: Path, state: Path, output: Path) -> None:
    database = market.bill(program, readings, output)
    database.execute("ATTACH ? AS ledger", (str(state / "ledger.db"),))
    database.executescript(TABLES)
    # Old readings still bear good signatures. A job that fails leaves no state.
    if database.execute(IS_BILLED).fetchone()[0]:
        sys.exit("some of these readings have been billed before")
    database.executescript(ADD_BILLS)

    (output / "balances").mkdir()
    for name, amount in database.execute("SELECT name, amount FROM balance"):
        (output / "balances" / f"{name}.txt").write_text(f"{name} owes {market.money(amount)} in all\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
