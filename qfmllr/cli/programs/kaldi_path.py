from dataclasses import dataclass

from qfmllr.cli.kaldi.launchers import install, launchers
from qfmllr.cli.program import Topic, program
from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class Options(Settings):
    quick: bool = setting(False, "Make the three estimators run est-qfmllr.")
    all: bool = setting(False, "Also stand in for alignment, training, decoding and i-vectors.")


@program("", Topic.RECIPES, options=Options)
def main(options: Options) -> None:
    """Print a folder in which Kaldi's program names run qfmllr, wherever that is faster.

    End a recipe's path.sh with:
    if folder=$(qfmllr kaldi-path --all); then export PATH=$folder:$PATH; fi
    """
    print(install(launchers(options.quick, options.all)))
