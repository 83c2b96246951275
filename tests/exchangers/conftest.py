import csv

import pytest


@pytest.fixture(scope="session")
def rows(reference):
    """rows("folder/table") gives a reference table, with numbers as floats and no units in keys."""

    def number(text):
        try:
            return float(text)
        except ValueError:
            return text

    def read(name):
        with (reference / "reference" / f"{name}.csv").open(encoding="utf-8") as file:
            return [
                {key.split(" [")[0]: number(text) for key, text in row.items()}
                for row in csv.DictReader(file)
            ]

    return read
