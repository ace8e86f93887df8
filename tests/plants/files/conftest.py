import openpyxl
import pytest

from pyomo_ma.plants.files import read_runs


@pytest.fixture
def read(tmp_path):
    def read(content, names=("F_A", "T_r"), **options):
        path = tmp_path / "runs"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_runs(path, names, **options)

    return read
