import sys
from pathlib import Path

# The benchmarks run the whole of the family of small problems, and these tests a part.
sys.path.append(str(Path(__file__).parents[3] / "examples" / "benchmarks"))
