"""Name the files that are not tables, or not in a format that can be read."""

from __future__ import annotations

import re

_AS_CSV = "Save the table as CSV or TSV."
_READS = "Count them by taxon or gene first, and give that table."
_KINDS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls file. Save it as CSV, TSV or xlsx.",
    rb"%PDF-\d": f"a PDF. {_AS_CSV}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": f"an image. {_AS_CSV}",
    rb"SQLite format 3": f"an SQLite database. {_AS_CSV}",
    rb"ARROW1\x00|FEA1[\x00-\x08]": "a Feather (Arrow) file. Save it as Parquet or CSV.",
    rb"\x93NUMPY": "a NumPy array, which has no names. Load it with numpy.load.",
    rb"\x80[\x02-\x05]": "a Python pickle, which is not opened as it can run code. Save it as CSV.",
    rb"\x0b\x0e\x0a[\x0c\xc1\xcd]": "a file of R's qs package. Save it with saveRDS.",
    rb"\$FL[23]": f"an SPSS file. {_AS_CSV}",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00": f"a Stata file. {_AS_CSV}",
    rb"\x00{12}\xc2\xea\x81\x60": f"a SAS file. {_AS_CSV}",
    rb"MATLAB \d\.\d MAT": f"a MATLAB file. {_AS_CSV}",
    rb"BAM\x01|CRAM[\x01-\x04]|@(HD\tVN|SQ\tSN):": f"aligned reads (BAM, SAM or CRAM). {_READS}",
    rb"@[^\n]*\n[ACGTN]{20,}\r?\n\+": f"sequencing reads (FASTQ). {_READS}",
    rb">[^\n]*\n[ACGTUN.acgtun-]{20,}\r?\n": f"sequences (FASTA). {_READS}",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first.",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a": "a 7z or RAR archive. Unpack it first.",
    rb".{257}ustar *\x00": "a tar archive. Unpack it first.",
    rb"\x7fELF|MZ\x90\x00": "a program, and not a table.",
    rb"%%MatrixMarket": (
        "a Matrix Market file, which has no names for its rows and columns. Read it with "
        "scipy.io.mmread and add them, or save it as .h5ad."
    ),
    rb"\s*<(!DOCTYPE html|html|\?xml)": f"a web page or XML, perhaps a failed download. {_AS_CSV}",
    rb"[CU]\t[^\t\n]+\t[^\t\n]+\t[\d|]+\t\w+:\d": "Kraken's list of reads. Give its --report.",
    rb"(#[^\n]*\n|\n)*%\treads\ttaxReads": "a KrakenUniq report. Convert it to Kraken's kind.",
    rb"N_unmapped(\t\d+){3}": "STAR's counts for three kinds of library. Keep the column of yours.",
    rb"version https://git-lfs": "a Git LFS pointer, and not the file itself. Run git lfs pull.",
}
_ZIPPED = {
    r"content\.xml": "an OpenDocument file. Save it as xlsx or CSV.",
    r"word/.*|ppt/.*": f"a Word or PowerPoint document. {_AS_CSV}",
    r"xl/workbook\.bin": "a binary .xlsb workbook. Save it as xlsx.",
    r"Index/.*\.iwa": "an Apple Numbers file. Export it as xlsx or CSV.",
    r"fit\.json": "a saved fit. Open it with pln_cl.load.",
    r".*\.npy": "NumPy arrays, which have no names. Load them with numpy.load.",
}


def refuse_foreign(raw: bytes) -> None:
    for mark, kind in _KINDS.items():
        if re.match(mark, raw[:4096], re.DOTALL):
            raise ValueError(f"it is {kind}")


def refuse_foreign_zip(members: list[str]) -> None:
    """Refuse a zip file that is not a workbook."""
    for mark, kind in _ZIPPED.items():
        if any(re.fullmatch(mark, name) for name in members):
            raise ValueError(f"it is {kind}")
    if not any(name.startswith("xl/") for name in members):
        raise ValueError(
            "it is a zip archive, and not an xlsx workbook or a QIIME 2 artifact. Unpack it first."
        )
