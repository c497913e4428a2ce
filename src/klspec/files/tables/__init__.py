"""Tables of steps. `reader` reads one in these stages, none of which changes what it was given:

1. `cells.reader` turns bytes into a sheet of cells.
2. `header` finds the table among them, and `roles` tells from each column's name what it holds.
3. `layout` rearranges the table to one ray in each row. `selection` applies the user's choice of rows and columns.
   `series` divides them by their `settings`: window, voltage and filter.
4. `quantities` reads the columns in use as numbers with units.
5. `phantom` makes the materials and thicknesses, and `measurement` the signal, allowing for each row's `exposure`.

`bounds` and `plan` are for two other kinds of table. `requests` matches a table's rows to the series of a result.
"""
