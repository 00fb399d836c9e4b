"""From a file to each arm's results, with no use of JAX.

`text` or `workbook` gives lines, `dialects` splits them, `layout` finds the header, `header` says
what its columns hold, and `cells` gathers them. `log` adds up a row for each visitor as it comes.
Any other table goes through `numerals` and `totals`. `results` leads, and ends in `periods`.
"""
