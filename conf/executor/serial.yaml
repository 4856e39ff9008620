# Queries run one after another, in this process.
_target_: contextlib.nullcontext
