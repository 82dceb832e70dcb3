"""Build real FMUs from fmu_model.c, with the C compiler and the FMI headers that fmpy carries."""

import re
import shutil
import subprocess
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import pytest

INTERFACES = {"model-exchange": "ModelExchange", "co-simulation": "CoSimulation"}


def build_fmu(folder, version=2, interfaces=tuple(INTERFACES), defines=(), **description):
    """Write model.fmu into ``folder``, or skip the test with the reason."""
    fmpy = pytest.importorskip("fmpy", reason="needs fmpy, from the extra 'fmu'")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    binary = _compile(version, tuple(defines))
    path = Path(folder) / "model.fmu"
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w") as fmu:
        fmu.writestr("modelDescription.xml", describe(version, interfaces, defines, **description))
        fmu.writestr(f"binaries/{platform}/model{fmpy.sharedLibraryExtension}", binary)
    return path


@cache
def _compile(version, defines):
    import fmpy

    if not (compiler := shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")):
        pytest.skip("needs a C compiler (cc, gcc or clang) to build an FMU")
    source = Path(__file__).with_name("fmu_model.c")
    headers = Path(fmpy.__file__).with_name("c-code")
    flags = [f"-DFMI={version}", f"-I{headers}", *(f"-D{name}" for name in defines)]
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder) / "model.so"
        # An FMU exports every function of the standard; those that it lacks report an error.
        header = (headers / f"fmi{version}Functions.h").read_text()
        rest = Path(folder) / "rest.c"
        rest.write_text(
            "".join(
                f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n"
                for name in re.findall(r"FullName\((fmi\w+)\)", header)
            )
        )
        command = [compiler, "-shared", "-fPIC", *flags, source, rest, "-o", binary, "-lm"]
        subprocess.run(command, check=True)
        return binary.read_bytes()


def describe(version, interfaces, defines=(), *, states="exact", step=None):
    """Return modelDescription.xml. ``states`` is "exact", "calculated" or "hidden"."""
    flags = 'canBeInstantiatedOnlyOncePerProcess="true" ' * ("ONCE" in defines)
    flags += 'needsCompletedIntegratorStep="true"' * ("STEPPED" in defines and version == 3)
    head = "".join(f'<{INTERFACES[name]} modelIdentifier="model" {flags}/>' for name in interfaces)
    if step:
        head += f'<DefaultExperiment stepSize="{step}"/>'
    return (_fmi2 if version == 2 else _fmi3)(head, "BALL" in defines, states)


_PARAMETER = 'causality="parameter" variability="fixed"'


def _fmi2(head, ball, states):
    initial = 'initial="calculated"' if states == "calculated" else 'initial="exact"'
    start = "" if states == "calculated" else 'start="0"'
    rows = [
        ("x0", 1, initial, f"<Real {start}/>"),
        ("x1", 2, initial, f'<Real {start} nominal="10"/>'),
        ("der(x0)", 3, "", '<Real derivative="1"/>'),
        ("der(x1)", 4, "", '<Real derivative="2"/>'),
        ("u", 5, 'causality="input"', '<Real start="0"/>'),
        ("y", 6, 'causality="output"', "<Real/>"),
        ("body.angle", 7, 'causality="output"', "<Real/>"),
        ("count", 20, 'causality="output" variability="discrete"', "<Integer/>"),
        ("reversed", 21, 'causality="input" variability="discrete"', '<Boolean start="false"/>'),
        ("k", 8, _PARAMETER, '<Real start="9.81"/>'),
        ("start0", 9, _PARAMETER, '<Real start="0"/>'),
        ("start1", 10, _PARAMETER, '<Real start="0"/>'),
    ]
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{ref}" {kind}>{body}</ScalarVariable>'
        for name, ref, kind, body in rows
    )
    derivatives = '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="model" guid="0"
        numberOfEventIndicators="{int(ball)}">{head}<ModelVariables>{variables}</ModelVariables>
        <ModelStructure><Outputs><Unknown index="6" dependencies="1 5"/>
        <Unknown index="7" dependencies="1"/><Unknown index="8" dependencies=""/></Outputs>
        {"" if states == "hidden" else derivatives}</ModelStructure></fmiModelDescription>"""


def _fmi3(head, ball, states):
    start = 'initial="calculated"' if states == "calculated" else 'initial="exact" start="0 0"'
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="model" instantiationToken="0">
        {head}<ModelVariables>
        <Float64 name="time" valueReference="0" causality="independent"/>
        <Float64 name="x" valueReference="22" {start}><Dimension start="2"/></Float64>
        <Float64 name="der(x)" valueReference="23" derivative="22"><Dimension start="2"/></Float64>
        <Float64 name="u" valueReference="5" causality="input" start="0"/>
        <Float64 name="y" valueReference="6" causality="output"/>
        <Float64 name="body.angle" valueReference="7" causality="output"/>
        <Int32 name="count" valueReference="20" causality="output"/>
        <Boolean name="reversed" valueReference="21" causality="input" start="false"/>
        <Float64 name="k" valueReference="8" {_PARAMETER} start="9.81"/>
        <Float64 name="z" valueReference="11"/>
        </ModelVariables><ModelStructure><Output valueReference="6" dependencies="22 5"/>
        <Output valueReference="7" dependencies="22"/><Output valueReference="20" dependencies=""/>
        {"" if states == "hidden" else '<ContinuousStateDerivative valueReference="23"/>'}
        {'<EventIndicator valueReference="11"/>' if ball else ""}
        </ModelStructure></fmiModelDescription>"""
