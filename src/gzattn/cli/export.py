"""gzattn export"""

from gzattn.cli.console import printable
from gzattn.cli.paths import UserPath
from gzattn.lm.training import loading


def export(run: UserPath, folder: UserPath, /, *, overwrite: bool = False) -> None:
    """Save a trained model without its optimizer, as safetensors and a JSON config.

    `gzattn.load`, eval, generate and train --init open that folder as they open a run.

    Parameters
    ----------
    run
        The folder that `gzattn train` wrote.
    folder
        Where to write model.safetensors and config.json.
    overwrite
        Replace a model that is in the folder.
    """
    model = loading.export(run, folder, overwrite)
    print(printable(f"{folder}: {sum(own.numel() for own in model.parameters()):,} parameters"))
