"""`klspec compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from klspec.cli.constraint_options import ConstraintOptions
from klspec.cli.form_options import FormOptions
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
            help="newton, eg, clarabel, ecos, scs, em or a CVXPY solver. Default: these six.",
            metavar="NAME",
        ),
    ] = None,
    encoding: Annotated[
        list[str] | None,
        option("Problem", "For conic solvers: quadrature (the default) or textbook; repeatable.", metavar="NAME"),
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the table here, as CSV.", show_default=False)] = None,
    force: Force = False,
) -> None:
    """Solve every form with every solver, at matching parameters (default: λ = 300). Exits 1 if they disagree."""
    from klspec.files.csv_output import frame_text
    from klspec.files.disk import reserve, write_file
    from klspec.solvers import compare as comparison

    if out is not None:
        reserve(out, overwrite=force)
    measurement = signal_options.read(table, table_options)
    for note in measurement.notes:
        complain("Note", note)
    problem = measurement.problem(prior_options.one(), signal_options.photons)
    chosen: dict[str, Any] = {
        name: value for name, value in {"solvers": solver, "encodings": encoding}.items() if value
    }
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
