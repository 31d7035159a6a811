from typing import Annotated

import typer


def dashboard(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    host: Annotated[str, typer.Option(help="The address to listen on. Any but loopback needs a token.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8750,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another host name to answer to, such as a proxy's.")
    ] = None,
) -> None:
    """Review the restored films in a browser.

    The token is REELWRIGHT_DASHBOARD_TOKEN. Where one is needed and that is not set, one is made up and printed.
    """
    from reelwright_flows.dashboard.server import serve

    serve(dest, host, port, allow_host or ())
