"""Train the nucleus network, and write it and its starter model into the package."""

from napari_cfm.models.network.weights import CURRENT, FOLDER
from training.command import parse_arguments
from training.nuclei.refining import refine
from training.nuclei.release import add_accuracy, write_network, write_starter
from training.nuclei.stages import REPORTED_FOLD, train

arguments = parse_arguments(__doc__, FOLDER / CURRENT, can_hold_out=True)
settings = not arguments.hold_out, arguments.length, arguments.seed
if arguments.start:
    trained = refine(arguments.data, arguments.work, arguments.start, *settings)
else:
    trained = train(arguments.data, arguments.work, *settings)
write_network(*trained, arguments.out)
write_starter(trained[0], arguments.data, REPORTED_FOLD if arguments.hold_out else None, arguments.out)
add_accuracy(arguments.out, arguments.data)
