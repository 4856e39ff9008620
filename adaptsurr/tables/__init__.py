"""Reads named columns of numbers from files as people save them. What is ambiguous is refused, with its place.

`text_table.read_table` is the way in. `files` or `workbook` gives the lines, `header` finds the one with the names,
`body` picks the samples from the rows under it, and `numerals` turns their cells into numbers.
"""
