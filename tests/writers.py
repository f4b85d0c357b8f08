"""Workbooks that pandas cannot write, or writes wrongly in its older versions."""

import datetime as dt
import io

import pytest


def write_xls(**sheets):
    xlwt = pytest.importorskip("xlwt")
    book, stream = xlwt.Workbook(), io.BytesIO()
    dated = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value is not None:
                    sheet.write(i, j, value, *[dated] * isinstance(value, dt.date))
    book.save(stream)
    return stream.getvalue()


def write_ods(**sheets):
    pytest.importorskip("odf")
    from odf import opendocument, table, text

    book, stream = opendocument.OpenDocumentSpreadsheet(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = table.Table(name=title)
        book.spreadsheet.addElement(sheet)
        for row in rows:
            line = table.TableRow()
            sheet.addElement(line)
            for value in row or [None]:
                cell = table.TableCell(**_ods_type(value))
                if isinstance(value, str):
                    cell.addElement(text.P(text=value))
                line.addElement(cell)
    book.write(stream)
    return stream.getvalue()


def _ods_type(value):
    if isinstance(value, bool):
        return {"valuetype": "boolean", "booleanvalue": str(value).lower()}
    if isinstance(value, dt.date):
        return {"valuetype": "date", "datevalue": value.isoformat()}
    if isinstance(value, str):
        return {"valuetype": "string"}
    return {} if value is None else {"valuetype": "float", "value": repr(value)}
