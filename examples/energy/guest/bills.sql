-- What each minute costs. A kWh is 60,000 watt-minutes.
INSERT INTO cost
SELECT minute, demand, min(demand, capacity) * hydro / 60000, max(demand - capacity, 0) * gas / 60000
FROM (SELECT minute, sum(watts) AS demand FROM reading GROUP BY minute), price;

-- What a rank means for the gas. Quartile i has weight i: the weights up to it make i(i + 1)/2, and
-- all make 10, or less if there are too few households to fill four quartiles.
CREATE TABLE place (rank INTEGER PRIMARY KEY, seat, seats, below, upto, whole);
INSERT INTO place
SELECT rank, row_number() OVER (PARTITION BY i ORDER BY rank), count(*) OVER (PARTITION BY i),
    i * (i - 1) / 2, i * (i + 1) / 2, max(i * (i + 1) / 2) OVER ()
FROM (SELECT row_number() OVER win AS rank, ntile(4) OVER win AS i FROM household WINDOW win AS (ORDER BY id));

-- Each share is the difference of two running totals, both rounded down, so shares add up exactly.
WITH usage AS (
    SELECT cost.minute, id, ifnull(watts, 0) AS watts
    FROM cost CROSS JOIN household
    LEFT JOIN reading ON reading.minute = cost.minute AND household = id
), ranked AS (
    SELECT minute, id, watts, count(*) OVER win AS rank, sum(watts) OVER win AS running FROM usage
    WINDOW win AS (PARTITION BY minute ORDER BY watts, id ROWS UNBOUNDED PRECEDING)
), share AS (
    SELECT id, seat, seats, gas * upto / whole - gas * below / whole AS quartile_gas,
        ifnull(hydro * running / demand - hydro * (running - watts) / demand, 0) AS for_hydro
    FROM ranked CROSS JOIN cost USING (minute) CROSS JOIN place USING (rank)
), owed AS (
    SELECT id, sum(for_hydro + quartile_gas * seat / seats - quartile_gas * (seat - 1) / seats) AS amount
    FROM share GROUP BY id
)
INSERT INTO bill SELECT name, ifnull(amount, 0) FROM household LEFT JOIN owed USING (id) ORDER BY id;
