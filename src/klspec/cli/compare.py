"""`klspec compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from klspec.cli.constraint_options import ConstraintOptions
from klspec.cli.form_options import ENCODING_HELP, FormOptions
from klspec.cli.options import Force, option
from klspec.cli.output import complain
from klspec.cli.prior_options import PriorOptions
from klspec.cli.table_options import SignalOptions, Table, TableOptions


def compare(
    table: Table,
    prior_options: PriorOptions,
    form_options: FormOptions,
    table_options: TableOptions,
    signal_options: SignalOptions,
    constraint_options: ConstraintOptions,
    solver: Annotated[
        list[str] | None,
        Option(
            help="A solver to run; repeatable. Default: newton, eg (exponentiated gradient), em (expectation "
            "maximisation), clarabel, ecos and scs. Any other that CVXPY has installed may be named.",
            metavar="NAME",
        ),
    ] = None,
    encoding: Annotated[
        list[str] | None,
        option("Problem", f"{ENCODING_HELP} Repeatable.", metavar="NAME"),
    ] = None,
    out: Annotated[
        Path | None, Option(help="Also write the table here, as CSV.", metavar="FILE", show_default=False)
    ] = None,
    force: Force = False,
) -> None:
    """Check the solvers against each other on your table.

    Each solves the paper's convex problems, at parameters that should give the same spectrum: those that match
    λ = 300, unless --lam, --radius or --misfit is given. The exit status is 1 if they disagree.
    """
    from klspec.files.csv_output import frame_text
    from klspec.files.disk import reserve, write_file
    from klspec.solvers import compare as comparison

    if out is not None:
        reserve(out, overwrite=force)
    measurement, problem = signal_options.read_problem(table, table_options, prior_options)
    for note in measurement.notes:
        complain("Note", note)
    given: dict[str, Any] = {"solvers": solver, "encodings": encoding}
    chosen = {name: value for name, value in given.items() if value}
    frame = comparison.compare(
        problem.replace(background=bool(form_options.background)),
        form_options.form(),
        **chosen | constraint_options.extras(problem),
    )
    formats = dict.fromkeys(("gap", "distance", "violation"), ".1e") | {"objective": ".9g", "seconds": ".3f"}
    shown = frame.astype(object).where(frame.notna(), None)
    print(shown.to_markdown(index=False, tablefmt="simple", floatfmt=[formats.get(name, "g") for name in frame]))
    if out is not None:
        write_file(out, frame_text(frame), force)
    if not frame["agrees"].all():
        failed = ", ".join(f"{row.solver} on {row.form}" for row in frame[~frame["agrees"]].itertuples())
        complain("Disagreement", f"{failed}. Trust the rows that are converged.")
        raise Exit(1)
    if frame["form"].is_unique and not (frame["form"] == "ML").all():
        print("\nEach form had one solver, so nothing was compared. Its answers are certified.")
        return
    print(f"\nAll agree. Spectra are within {comparison.AGREEMENT:g} (L1) of the best-certified answer.")
