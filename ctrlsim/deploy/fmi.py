"""A diagram as a co-simulation FMU, of FMI 2 or FMI 3."""

from __future__ import annotations

import hashlib
import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from importlib.resources import files
from pathlib import Path
from xml.etree import ElementTree as xml

from ctrlsim import __version__
from ctrlsim.deploy.unit import Unit
from ctrlsim.errors import FileError


def fmu_bytes(unit: Unit, name: str, version: int) -> bytes:
    """Return the archive, with its source, and with a binary if there is a C compiler."""
    code = unit.code
    code.define("go", "most = inf", "run()")
    code.define(
        "arrive", "located = 0.0", "instant()", "started = 1.0", "if doubt != 0.0: failed = 1.0"
    )
    c, first = unit.translated(["go", "arrive"], "model", single=False)
    ports = [c.member(own)[3:] for _, own in (*unit.inputs, *unit.outputs)]
    for name_in_kernel in ("t", "until"):
        c.member(name_in_kernel)
    source = f"""\
/* A block diagram as an FMU, written by ctrlsim {__version__}. */

#include <math.h>
#include <stddef.h>
#include <stdlib.h>

#define FMI_VERSION {version}
#define PER_SECOND {unit.program.clocks.per_second}.0
#define INPUTS {len(unit.inputs)}
#define PORTS {len(ports)}

typedef struct {{
{c.members()}}} model;

static const size_t ports[] = {{{", ".join(f"offsetof(model, {port})" for port in ports)}}};

{c.text}
static void begin(model *s)
{{
{first}}}

{files("ctrlsim.deploy").joinpath("fmi_calls.c").read_text("utf-8")}"""
    token = hashlib.sha256(source.encode()).hexdigest()[:32]
    members = {
        "modelDescription.xml": _description(unit, name, version, token),
        "sources/model.c": source.encode(),
    }
    if version == 3:
        root = xml.Element("fmiBuildDescription", fmiVersion="3.0")
        sources = xml.SubElement(
            xml.SubElement(root, "BuildConfiguration", modelIdentifier=name),
            "SourceFileSet",
            language="C99",
        )
        xml.SubElement(sources, "SourceFile", name="model.c")
        members["sources/buildDescription.xml"] = _text(root)
    if (binary := _compiled(source)) is not None:
        members[f"binaries/{_platform(version)}/{name}{_SUFFIXES.get(sys.platform, '.so')}"] = (
            binary
        )
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as fmu:
        for member, content in members.items():
            fmu.writestr(zipfile.ZipInfo(member), content, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


_SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}


def _platform(version: int) -> str:
    system = {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux")
    if version == 2:
        return f"{system.replace('windows', 'win')}64"
    return (
        f"{'aarch64' if platform.machine().lower() in ('arm64', 'aarch64') else 'x86_64'}-{system}"
    )


def _compiled(source: str) -> bytes | None:
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    compiler = shlex.split(os.environ.get("CC", "")) or ([found] if found else [])
    if not compiler:
        warnings.warn(
            "There is no C compiler (cc, gcc, clang or $CC), so the FMU has only its source.",
            stacklevel=4,
        )
        return None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_text(source, "utf-8")
        command = [
            *compiler,
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "model.c",
            "-o",
            "binary",
            "-lm",
        ]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise FileError(
                f"{compiler[0]} cannot compile the FMU: {getattr(error, 'stderr', error)!s:.500}"
            ) from None
        return next(Path(folder).glob("binary*")).read_bytes()


def _description(unit: Unit, name: str, version: int, token: str) -> bytes:
    key = "guid" if version == 2 else "instantiationToken"
    about = {
        "fmiVersion": f"{version}.0",
        "modelName": name,
        key: token,
        "generationTool": f"ctrlsim {__version__}",
    }
    root = xml.Element("fmiModelDescription", about)
    interface = xml.SubElement(
        root, "CoSimulation", modelIdentifier=name, canHandleVariableCommunicationStepSize="true"
    )
    if version == 2:
        xml.SubElement(xml.SubElement(interface, "SourceFiles"), "File", name="model.c")
    step = unit.period / unit.program.clocks.per_second or 0.01
    xml.SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(step))
    variables, structure = (
        xml.SubElement(root, part) for part in ("ModelVariables", "ModelStructure")
    )
    taken = {"time"}
    for number, (label, _) in enumerate((*unit.inputs, *unit.outputs), 1):
        is_input, label = number <= len(unit.inputs), "".join(filter(str.isprintable, label))
        while label in taken:
            label += "_in" if is_input else "_out"
        taken.add(label)
        own = {
            "name": label,
            "valueReference": str(number),
            "causality": "input" if is_input else "output",
        }
        start = {"start": "0"} if is_input else {}
        if version == 2:
            xml.SubElement(xml.SubElement(variables, "ScalarVariable", own), "Real", start)
        else:
            xml.SubElement(variables, "Float64", own | start)
    outputs = [str(len(unit.inputs) + i + 1) for i in range(len(unit.outputs))]
    if version == 3:
        xml.SubElement(
            variables, "Float64", name="time", valueReference="0", causality="independent"
        )
    for kind in ("Output", "InitialUnknown"):
        group = xml.SubElement(structure, f"{kind}s") if version == 2 else structure
        for place in outputs:
            xml.SubElement(
                group,
                *(
                    ("Unknown", {"index": place})
                    if version == 2
                    else (kind, {"valueReference": place})
                ),
            )
    return _text(root)


def _text(root: xml.Element) -> bytes:
    xml.indent(root)
    return xml.tostring(root, "UTF-8", xml_declaration=True)
