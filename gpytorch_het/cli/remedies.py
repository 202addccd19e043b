"""The remedies in the package's messages, in the terms of the command line."""

import re

# Each phrase of a message for Python, and what stands in its place.
PHRASES = {
    "call undo(), and use the IDs in to_frame()": "use undo, and then the IDs that export lists",
    "call undo()": "use undo",
    "the one that ask() gave": "the one that ask gave",
    "With run_id, every row needs": "Every row needs",
    "With replace=True": "With --replace",
    "with replace=True": "with --replace",
    "so replace=True would": "so --replace would",
    "See best(), or widen the space, or pass repeats=True": "Widen it, or set repeats = true",
    "Name the inputs with inputs=[...]": "Name the inputs with --inputs",
    "Name them with inputs=": "Name them with --inputs",
    "give the column a categorical type": "name the column with --labels",
    'read_table(..., decimal=",")': '--decimal ","',
    "read_table(..., dayfirst=True)": "--dayfirst or --monthfirst",
    "skip the rows above it when you read the file": "give it with --header-row",
    "read it with sep=": "read it with --sep ",
    "with sheet=.": "with --sheet.",
    ", as with read_csv(..., dtype=str)": "",
    " To keep it, read the file with keep_default_na=False.": "",
    ", or read it with pandas or Polars": "",
    "start another checkpoint and tell it the runs of load(path).to_frame()": (
        "export the runs, name another checkpoint, and tell it that sheet"
    ),
    "Build the design again to resume from it, and repeat this step. What only this design holds "
    "is in its to_frame().": "Run the command again.",
    "Load a file written by a model's or a design's save().": "Use a file from fit --save.",
    "Call tell(X, Y) or run(simulator, budget).": "Tell it some results first.",
}
_NEW_LABEL = (
    "declare it and build the model or the design again: list it in the column's type, as with "
    "pd.Categorical(column, categories=[...]) or pl.Enum([...]), or in the design's Choice"
)
_NO_INPUT = "leave it out, as with inputs=[...] for a model"
_LABELS = " A column of labels needs a categorical type."
MODEL_PHRASES = {
    _LABELS: " If it is an input with labels, name it with --labels.",
    "pass robust=False": "add --keep-outliers",
    _NO_INPUT: "leave it out of the fit with --ignore",
    _NEW_LABEL: "fit a table that has runs with it",
}
CAMPAIGN_PHRASES = {
    _LABELS: "",
    "pass robust=False": "set model_options = {robust = false} in the campaign's file",
    _NO_INPUT: "remove it from the campaign's file",
    _NEW_LABEL: "add it to the campaign's file",
}
_READING_OPTION = re.compile(
    r"(?<=as with )(header_row|sep|sheet|encoding)=|(?<=such as )encoding="
)


def in_command_terms(message: str, is_campaign: bool) -> str:
    """Return a message whose remedies name options and commands, and no Python."""
    own = CAMPAIGN_PHRASES if is_campaign else MODEL_PHRASES
    for phrase, replacement in (PHRASES | own).items():
        message = message.replace(phrase, replacement)
    return _READING_OPTION.sub(lambda match: f"--{match[0][:-1].replace('_', '-')} ", message)
