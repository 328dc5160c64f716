"""Reads a time series from a file or a service's reply. `reader` runs these steps:

1. `files` opens the bytes, unpacks archives and workbooks, and decodes the text.
2. `csv_table`, `json_table` or `xml_table` makes a `Table` of it.
3. `reshape` keeps the rows that are wanted, and gives each time a row of its own.
4. `time_columns` finds the times, and `values` the column of values and its unit.
5. `timeline` gives each row its interval in UTC (numbered ones by `periods`), and makes a `Series`.

`site_columns` takes the same steps for a table with a column for each site. `cells`, `times` and
`zones` read single cells, `hints` are the user's options, and `limits` the largest sizes.
"""
