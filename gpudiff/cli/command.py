"""A command whose `--help` groups its options by purpose."""

import click

_GROUPS = {
    "Common options": (
        "strength grain fast assume_noisy stripes format dtype report redo dry_run backend"
    ),
    "Choosing the method": "method preset model sigma color spacing stack axes channel_axis",
    "Diffusion methods": (
        "kappa iterations dt conductance scheme presmooth time window speckle contrast"
    ),
    "Window filters": "size mode alpha",
    "Choosing files": "include exclude limit max_pixels",
    "Writing": "quality mirror allow_loss overwrite",
    "Resources": "workers memory scheduler",
    "Messages": "as_json quiet help",
}


class Grouped(click.Command):
    """Shows the common options first. It also lets `--report` come before the folders."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write one section for each group that has options."""
        records = {option.name: option.get_help_record(ctx) for option in self.get_params(ctx)}
        for title, names in _GROUPS.items():
            if rows := [row for name in names.split() if (row := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """The word after `--report` is the page's name, unless it is needed as a folder."""
        if "--report" in args[:-1] and not args[
            (at := args.index("--report")) + 1
        ].lower().endswith((".html", ".htm")):
            found, _, _ = self.make_parser(ctx).parse_args(list(args))
            if not isinstance(found.get("destination"), str):
                args = [*args[:at], *args[at + 1 :], "--report"]
        return super().parse_args(ctx, args)
