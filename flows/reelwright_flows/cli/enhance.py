"""`reelwright enhance`."""

from dataclasses import replace
from typing import Annotated, Literal

import typer

from reelwright.errors import UsageError
from reelwright_flows.cli.restore import carry_out
from reelwright_flows.cli.run_options import Invocation, Sources, with_run_options


@with_run_options
def enhance(
    invocation: Invocation,
    sources: Sources,
    denoise: Annotated[bool, typer.Option("--denoise", help="Remove noise and grain.")] = False,
    deblur: Annotated[bool, typer.Option("--deblur", help="Reduce motion blur.")] = False,
    deinterlace: Annotated[bool, typer.Option("--deinterlace", help="Make interlaced video progressive.")] = False,
    upscale: Annotated[Literal["2", "4"] | None, typer.Option(help="Enlarge by this factor.")] = None,
) -> None:
    """Restore, then make a copy for screens.

    The copy is NAME.enhanced.mkv, beside each master.
    """
    from reelwright.settings import load_settings

    switches = {"denoise": denoise, "deblur": deblur, "deinterlace": deinterlace}
    chosen = [f"enhance.{name}=true" for name, wanted in switches.items() if wanted]
    chosen += [f"enhance.upscale={upscale}"] if upscale else []
    request = replace(invocation.request, sources=sources, overrides=invocation.request.overrides + chosen)
    if not chosen and not load_settings(request.preset, request.config, request.overrides).enhance.enabled:
        raise UsageError("Nothing to enhance: add --denoise, --deblur, --deinterlace or --upscale.")
    carry_out(request, invocation)
