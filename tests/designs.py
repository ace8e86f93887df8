"""Choose cases for a test with three factors, where all their combinations would take too long."""


def all_pairs(rows, columns, letters):
    """Return the triples of a Latin rectangle, in which any two levels of different factors meet.

    That needs at least as many rows, and as many columns, as there are letters.
    """
    return [
        (row, column, letters[(i + j) % len(letters)])
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    ]
