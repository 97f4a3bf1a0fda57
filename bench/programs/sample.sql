-- Two tables, an index, a join with groups, and a window.
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, region INTEGER);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, cents INTEGER, day TEXT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
  INSERT INTO customers SELECT i, printf('customer %x', i * 7919 % 65521), i % 37 FROM n;
WITH RECURSIVE n(i, s) AS (SELECT 1, 1 UNION ALL SELECT i + 1, s * 16807 % 2147483647 FROM n WHERE i < 80000)
  INSERT INTO orders SELECT i, 1 + s % 5000, s % 99991, date('2020-01-01', '+' || (s % 1461) || ' days') FROM n;
CREATE INDEX by_customer ON orders (customer, day);
CREATE TABLE result AS
  SELECT region, substr(day, 1, 7) AS month, count(DISTINCT name), sum(cents), rank() OVER (PARTITION BY region ORDER BY sum(cents))
  FROM customers JOIN orders ON customer = customers.id WHERE name NOT LIKE '%f%' GROUP BY region, month ORDER BY region, month;
