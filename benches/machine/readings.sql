-- Fills, indexes and queries a table.
create table readings (meter integer, minute integer, power integer);
with recursive numbers(n) as (select 0 union all select n + 1 from numbers where n < 599999)
insert into readings select n % 1000, n / 1000, n * 2654435761 % 100003 from numbers;
create index by_power on readings (power);
select meter, sum(power) from readings group by meter order by 2 desc limit 3;
select count(*) from readings as a join readings as b using (power) where a.meter < 200;
