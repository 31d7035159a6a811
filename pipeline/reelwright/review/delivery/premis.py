"""A film's history as PREMIS 3: its source, master and deliveries, and the events that lead from one to the next."""

import json
import posixpath
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any
from xml.etree import ElementTree

from reelwright.review.delivery.receipts import Format, Item
from reelwright.store.manifest import Manifest

_ROOT = {
    "xmlns": "http://www.loc.gov/premis/v3",
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:schemaLocation": "http://www.loc.gov/premis/v3 https://www.loc.gov/standards/premis/premis.xsd",
    "version": "3.0",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DECISIONS = {"rejected": "Repair taken back", "protected": "Protected from repair", "forced": "Filled on request"}

Tree = Mapping[str, Any]
"""Elements in the schema's order. A list repeats one, None leaves it out, and `@` marks an attribute."""


def write_premis(master: Manifest, items: Mapping[Format, Item], verdicts: Sequence[Mapping[str, Any]]) -> bytes:
    """It names no folder of the machine that made it."""
    source, release = master.source, master.software["reelwright"]
    source_format = posixpath.splitext(source.url)[1].removeprefix(".") or "unknown"
    objects = [
        _object(f"source/{source.name}", source_format, source.size, None if source.sequence else source.sha256),
        _object(f"master/{master.film}", master.video.format, master.video.size, master.video.sha256),
        *(_object(f"delivery/{item.key}", format, item.size) for format, item in items.items()),
    ]
    agent = {
        "agentIdentifier": _identifier("agent", f"Reelwright {release}"),
        "agentName": "Reelwright",
        "agentType": "software",
        "agentVersion": release,
    }
    root = ElementTree.Element("premis", _ROOT)
    _add(root, {"object": objects, "event": list(_events(master, items, verdicts)), "agent": agent})
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _events(master: Manifest, items: Mapping[Format, Item], verdicts: Sequence[Mapping[str, Any]]) -> Iterator[Tree]:
    source, restored = f"source/{master.source.name}", f"master/{master.film}"

    def event(kind: str, detail: str, when: datetime = master.published, result: str = "success", **roles: str) -> Tree:
        name = uuid.uuid5(uuid.NAMESPACE_OID, ascii((master.run_id, master.film, kind, detail, when)))
        agent = _identifier("linkingAgent", f"Reelwright {master.software['reelwright']}")
        return {
            "eventIdentifier": _identifier("event", str(name), "UUID"),
            "eventType": kind,
            "eventDateTime": when.isoformat(timespec="seconds"),
            "eventDetailInformation": {"eventDetail": detail},
            "eventOutcomeInformation": {"eventOutcome": result},
            "linkingAgentIdentifier": agent | {"linkingAgentRole": "executing program"},
            "linkingObjectIdentifier": [
                _identifier("linkingObject", value) | {"linkingObjectRole": role} for role, value in roles.items()
            ],
        }

    yield event("message digest calculation", f"SHA-256 {master.source.sha256}", source=source)
    for name in master.source.checked_against:
        yield event("fixity check", f"Checked against {posixpath.basename(name)}", source=source)
    method = json.dumps({"preset": master.preset, "software": master.software, "weights": master.weights})
    yield event("creation", f"Restoration, run {master.run_id}: {method}", source=source, outcome=restored)
    for shot in master.shots:
        if shot.undone:
            yield event("modification", f"Put back as in the source: {_span(shot.frames)}", outcome=restored)
    for box in master.boxes:
        place = f"{box.width}×{box.height} at ({box.left}, {box.top})"
        yield event("modification", f"{_DECISIONS[box.kind]}: {place}, {_span(box.frames)}", outcome=restored)
    for row in verdicts:
        frames = range(row["first_frame"], row["first_frame"] + row["frame_count"])
        yield event("appraisal", f"Review of {_span(frames)}", row["decided_at"], row["verdict"], source=restored)
    for format, item in items.items():
        yield event(
            "migration",
            f"Delivery as {format}",
            item.made or master.published,
            source=restored,
            outcome=f"delivery/{item.key}",
        )


def _span(frames: range) -> str:
    return f"frames {frames[0]} to {frames[-1]}, counted from 0"


def _object(name: str, format: str, size: int, sha256: str | None = None) -> Tree:
    return {
        "@xsi:type": "file",
        "objectIdentifier": _identifier("object", name),
        "objectCharacteristics": {
            "fixity": {"messageDigestAlgorithm": "SHA-256", "messageDigest": sha256} if sha256 else None,
            "size": size,
            "format": {"formatDesignation": {"formatName": format}},
        },
    }


def _identifier(of: str, value: str, kind: str = "local") -> dict[str, str]:
    return {f"{of}IdentifierType": kind, f"{of}IdentifierValue": value}


def _add(parent: ElementTree.Element, tree: Tree) -> None:
    for name, values in tree.items():
        for value in values if isinstance(values, list) else [] if values is None else [values]:
            if name.startswith("@"):
                parent.set(name[1:], value)
            elif isinstance(value, Mapping):
                _add(ElementTree.SubElement(parent, name), value)
            else:
                ElementTree.SubElement(parent, name).text = _NOT_IN_XML.sub("\ufffd", str(value))
