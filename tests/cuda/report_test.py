"""scripts/gpu_report.py with tiny shapes. Its argument is the program for the emulated GPU."""

import dataclasses
import json
import sys
import tempfile
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts"))
from gpu_report import PAPER_PLAN, Json, Plan, Report, write_report

PROGRAM = Path(sys.argv.pop())
TINY: dict[str, Json] = {
    "Transformer-big": {"width": 16, "ffn_width": 16, "heads": 2}
    | {"encoder_layers": 1, "decoder_layers": 1},
    "GNMT": {"width": 8, "layers": 2},
    "ResNet50": {"depths": [1], "widths": [8], "classes": 4},
}


class ReportTest(unittest.TestCase):
    def test_sets_results_beside_the_papers_and_goes_on_after_a_failure(self) -> None:
        models = {
            name: dataclasses.replace(
                model,
                model=model.model | TINY[name],
                batch_size=1,
                vocabulary=min(model.vocabulary, 16),
                side=min(model.side, 16),
            )
            for name, model in PAPER_PLAN.models.items()
        }
        suites = {"Broken": ["--shape", "0,0,0"], "Transformer": ["--shape", "64,16,64"]}
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder)
            status = write_report(
                Report(PROGRAM, out, 0, "f16"), Plan(suites, [0.75], [32], models)
            )
            page = (out / "report.md").read_text()
            results = json.loads((out / "results.json").read_text())

        self.assertEqual(status, 1)
        self.assertIn("# shflbw on Emulated GPU", page)
        self.assertRegex(page, r"[1-9]\d+ checks passed, 0 failed")
        layers = results["Transformer, 75%, V = 32"]
        self.assertRegex(page, rf"\| Transformer \| 75% \| {layers['geomean']:.2f}x.*T4 3\.17x")
        for name in models:
            self.assertEqual(results[name]["device"], "cuda")
            self.assertIn("sparse m16n8k16", results[name]["rows"][0]["kernel"])
            self.assertRegex(page, rf"\| {name} \|.*\| {results[name]['model']['speedup']:.2f}x")
        self.assertIn("| Broken | 75% | failed |", page)
        self.assertRegex(page, r"## Failures\n\n- Broken, 75%, V = 32: .*--shape takes M,N,K.*\n$")

    def test_writes_a_page_when_the_program_dies(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            status = write_report(Report(Path("/bin/false"), Path(folder), 0, "f16"), PAPER_PLAN)
            self.assertIn("- selftest, status 1", Path(folder, "report.md").read_text())
        self.assertEqual(status, 1)


if __name__ == "__main__":
    unittest.main()
