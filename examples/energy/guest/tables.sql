-- Power is in watts and money in millionths, so that all sums are exact. The tables are strict, so
-- an overflow, which SQLite would turn into a float, is an error.
PRAGMA temp_store = MEMORY;

-- What the hydroelectric plant can give, and the prices of a kWh.
CREATE TABLE price (capacity INTEGER, hydro INTEGER, gas INTEGER) STRICT;

-- Numbered in the order of their names.
CREATE TABLE household (id INTEGER PRIMARY KEY, name TEXT) STRICT;

CREATE TABLE reading (
    household INTEGER, minute INTEGER, watts INTEGER, PRIMARY KEY (minute, household)
) STRICT, WITHOUT ROWID;

CREATE TABLE cost (minute INTEGER PRIMARY KEY, demand INTEGER, hydro INTEGER, gas INTEGER) STRICT;

CREATE TABLE bill (name TEXT, amount INTEGER) STRICT;
