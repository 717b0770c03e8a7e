"""A PLC for the tests: an independent grammar parses the text, which is checked and run as C.

It takes only the strict core of IEC 61131-3. Names ignore case, must be declared once and before
their use, and nothing is converted implicitly. It counts what would stop a real PLC.
"""

import ctypes
import re
import subprocess
from collections import namedtuple

import numpy as np
import tree_sitter
import tree_sitter_iec61131_3_st

Type = namedtuple("Type", "name shape", defaults=[()])
Declared = namedtuple("Declared", "section type values")
Unit = namedtuple("Unit", "result variables")

PARSER = tree_sitter.Parser(tree_sitter.Language(tree_sitter_iec61131_3_st.language()))
FAULTS = ("compared NaN", "out of bounds", "divided by zero", "outside a domain")
NUMBERS = {
    "BOOL": ("unsigned char", ctypes.c_bool),
    "DINT": ("int32_t", ctypes.c_int32),
    "REAL": ("float", ctypes.c_float),
    "LREAL": ("double", ctypes.c_double),
}
FUNCTIONS = {k: k.lower() for k in ("SQRT", "EXP", "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN")}
FUNCTIONS |= {"LN": "log", "ABS": "fabs"}
IDENTIFIER = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")
REAL_LITERAL = re.compile(r"-?\d+\.\d+(E-?\d+)?")
RESERVED = {"S", "R", "DT", "ST", "LN", "MIN", "MAX", "TIME", "STEP", "EN", "ENO", *FUNCTIONS}
PRELUDE = """
#include <stdint.h>
#include <string.h>
#include <tgmath.h>
long faults[4];
static real compared(real a) { faults[0] += isnan(a) != 0; return a; }
static int within(int i, int n) { return i >= 0 && i < n ? i : (faults[1]++, 0); }
static real divided(real a, real b) { faults[2] += b == 0; return a / b; }
static real checked(real a, real f) { faults[3] += isfinite(a) && !isfinite(f); return f; }
#define CHECKED(f, x) ({ real given = (x); checked(given, f(given)); })
static int32_t whole(real a) { return fabs(a) < 2147483647.0 ? (int32_t)rint(a) : INT32_MIN; }
static int64_t bits(real a) { int64_t b = 0; memcpy(&b, &a, sizeof a); return b; }
"""


def word(node):
    return node.text.decode().upper()


def parts(node, *fields):
    return [node.child_by_field_name(field) for field in fields]


class Translation:
    """The C for some files. Every complaint is a failed assertion that quotes the text."""

    def __init__(self, text, siemens=False):
        self.siemens, self.units, self.lines = siemens, {}, []
        bare = re.sub(r"\(\*.*?\*\)", "", text, flags=re.DOTALL)
        assert bare.isascii() and "//" not in bare and "{" not in bare
        assert text.count("(*") == text.count("*)")
        self.real = "LREAL" if "LREAL" in bare else "REAL"
        assert self.real == "REAL" or not re.search(r"\bREAL\b", bare)
        if siemens:
            assert len(re.findall("^BEGIN$", text, re.M)) == len(re.findall("^FUNC", text, re.M))
            text = re.sub("^BEGIN$", "", text, flags=re.M)
        root = PARSER.parse(text.encode()).root_node
        assert not root.has_error, next(self.errors(root))
        for node in root.named_children:
            if node.type != "comment":
                self.unit(node)
        self.source = f"typedef {NUMBERS[self.real][0]} real;{PRELUDE}" + "\n".join(self.lines)

    def errors(self, node):
        if node.is_error or node.is_missing:
            yield f"line {node.start_point[0] + 1}: {node.text[:200]}"
        for child in node.children:
            yield from self.errors(child)

    def new_name(self, node, taken):
        name = word(node)
        assert IDENTIFIER.fullmatch(name) and name not in {*RESERVED, *taken, *self.units}, name
        return name

    def declarations(self, unit):
        found = {}
        for section in unit.named_children:
            if not section.type.startswith("var_"):
                continue
            kind = "constant" if b"CONSTANT" in section.text[:13] else section.type
            for node in section.named_children:
                if node.type != "variable_declaration":
                    continue
                [name], (given,) = node.children_by_field_name("names"), parts(node, "type")
                shape = ()
                if given.type == "array_type":
                    ends = [
                        parts(r, "lower", "upper") for r in given.children_by_field_name("range")
                    ]
                    assert all(word(low) == "0" for low, _ in ends)
                    shape = tuple(int(word(high)) + 1 for _, high in ends)
                    assert min(shape) > 0 and kind != "constant", node.text
                    [given] = parts(given, "element_type")
                assert word(given) in NUMBERS or word(given) in self.units, node.text
                values = [v for v in node.children_by_field_name("initial_value") if v.is_named]
                assert all(v.type.endswith("literal") for v in values), node.text
                assert len(values) in (0, np.prod(shape)), node.text
                own = Type(word(given), shape)
                texts = [self.typed(v, own.name) for v in values]
                found[self.new_name(name, found)] = Declared(kind, own, texts)
        return found

    def unit(self, node):
        assert node.type in ("function_declaration", "function_block_declaration"), node.text
        name, result = parts(node, "name", "return_type")
        self.name, self.variables = self.new_name(name, ()), self.declarations(node)
        assert self.name not in self.variables
        self.result, self.counters = result and word(result), []
        members = {
            key: f"{NUMBERS[v.type.name][0] if v.type.name in NUMBERS else 'U_' + v.type.name}"
            f" V_{key}{''.join(f'[{n}]' for n in v.type.shape)}"
            for key, v in self.variables.items()
        }
        body = self.block(node.children_by_field_name("body"))
        if self.result:
            assert not any(v.type.shape or v.values for v in self.variables.values())
            inputs = [members[k] for k, v in self.variables.items() if v.section == "var_input"]
            others = "".join(f"{m} = 0;" for m in members.values() if m not in inputs)
            kind = NUMBERS[self.result][0]
            self.lines.append(f"static {kind} U_{self.name}({', '.join(inputs)})")
            self.lines.append(f"{{ {others} {kind} result = 0; {body} return result; }}")
        else:
            self.lines.append(f"typedef struct {{ {';'.join(members.values())}; }} U_{self.name};")
            start = "".join(map(self.start, self.variables))
            self.lines.append(f"void start_{self.name}(U_{self.name} *s) {{ {start} }}")
            self.lines.append(f"void run_{self.name}(U_{self.name} *s) {{ {body} }}")
        self.units[self.name] = Unit(self.result, self.variables)

    def start(self, name):
        _, kind, values = self.variables[name]
        if kind.name not in NUMBERS:
            return f"start_{kind.name}(&s->V_{name});"
        table = f"static const {NUMBERS[kind.name][0]} t[] = {{{', '.join(values)}}};"
        return f"{{ {table} memcpy(&s->V_{name}, t, sizeof t); }}\n" if values else ""

    def block(self, nodes):
        nodes = [node for node in nodes if node.is_named and node.type != "comment"]
        assert nodes, "a block needs a statement"
        return "{" + "\n".join(map(self.statement, nodes)) + "}"

    def statement(self, node):
        def body(of, field="body"):
            return self.block(of.children_by_field_name(field))

        def condition(of):
            return self.typed(of.child_by_field_name("condition"), "BOOL")

        if node.type == "assignment_statement":
            left, right = parts(node, "left", "right")
            name = word(left).partition("[")[0]
            if name == self.name and self.result:
                return f"result = {self.typed(right, self.result)};"
            assert self.variables[name].section not in ("var_input", "constant"), node.text
            assert name not in self.counters, node.text
            target, kind = self.value(left)
            return f"{target} = {self.typed(right, kind)};"
        if node.type == "if_statement":
            text = f"if ({condition(node)}) {body(node, 'consequence')}"
            for clause in node.named_children:
                if clause.type == "elsif_clause":
                    text += f" else if ({condition(clause)}) {body(clause)}"
                elif clause.type == "else_clause":
                    text += f" else {body(clause)}"
            return text
        if node.type == "for_statement":
            *others, by = parts(node, "control", "start", "end", "step")
            i, first, last = (self.typed(each, "DINT") for each in others)
            step = int(word(by)) if by else 1
            assert word(others[0]) not in self.counters, node.text
            self.counters.append(word(others[0]))
            inner = body(node)
            self.counters.pop()
            return f"for ({i} = {first}; {step} * ({last} - {i}) >= 0; {i} += {step}) {inner}"
        if node.type == "while_statement":
            return f"while ({condition(node)}) {body(node)}"
        if node.type == "invocation_statement":
            instance, arguments = parts(node.named_children[0], "function", "arguments")
            place, kind = self.value(instance)
            text = ""
            for name, value in self.named(arguments).items():
                declared = self.units[kind].variables[name]
                assert declared.section == "var_input" and not declared.type.shape, name
                text += f"{place}.V_{name} = {self.typed(value, declared.type.name)};"
            return f"{text} run_{kind}(&{place});"
        assert node.type != "exit_statement" or self.counters
        return {"exit_statement": "break;", "return_statement": "return;", "empty_statement": ";"}[
            node.type
        ]

    def named(self, arguments):
        pairs = [parts(each, "name", "value") for each in arguments.named_children]
        found = {word(name): value for name, value in pairs}
        assert len(found) == len(pairs), arguments.text
        return found

    def typed(self, node, wanted):
        text, kind = self.value(node)
        assert kind == wanted, f"{node.text} is {kind}, not {wanted}"
        return text

    def variable(self, node):
        if node.type == "identifier":
            assert word(node) in self.variables, f"{node.text} is not declared"
            return f"{'' if self.result else 's->'}V_{word(node)}", self.variables[word(node)].type
        owner, member = parts(node, "object", "member")
        text, kind = self.value(owner)
        declared = self.units[kind].variables[word(member)]
        assert declared.section == "var_output", node.text
        return f"{text}.V_{word(member)}", declared.type

    def value(self, node):
        """Return an expression's C and its type."""
        text = node.text.decode()
        if node.type == "real_literal":
            assert REAL_LITERAL.fullmatch(text), text
            assert abs(float(text)) <= np.finfo("f" if self.real == "REAL" else "d").max, text
            return f"({text}{'f' * (self.real == 'REAL')})", self.real
        if node.type == "integer_literal":
            assert self.siemens or abs(int(text)) < 2**31
            return f"({text.replace('16#', '0x')})", "DINT"
        if node.type == "boolean_literal":
            return str(int(text == "TRUE")), "BOOL"
        if node.type in ("identifier", "member_access_expression"):
            place, kind = self.variable(node)
            assert not kind.shape, text
            return place, kind.name
        if node.type == "index_expression":
            place, kind = self.variable(node.child_by_field_name("object"))
            indices = [each for each in node.children_by_field_name("index") if each.is_named]
            for index, size in zip(indices, kind.shape, strict=True):
                place += f"[within({self.typed(index, 'DINT')}, {size})]"
            return place, kind.name
        if node.type == "parenthesized_expression":
            return self.value(node.named_children[0])
        if node.type == "unary_expression":
            operand, kind = self.value(node.child_by_field_name("operand"))
            assert (kind == "BOOL") == text.startswith("NOT") and not text.startswith("--"), text
            return f"({'!' if kind == 'BOOL' else '-'}{operand})", kind
        if node.type == "binary_expression":
            return self.binary(node)
        assert node.type == "call_expression", text
        return self.call(*parts(node, "function", "arguments"))

    def binary(self, node):
        left, right = parts(node, "left", "right")
        (a, kind), op = self.value(left), word(node.children[1])
        b, is_real = self.typed(right, kind), kind == self.real
        assert op not in "+-*/" or not right.text.startswith(b"-"), node.text
        if op in ("AND", "OR"):  # both sides are worked out
            assert kind == "BOOL" or (self.siemens and kind == "DINT"), node.text
            return f"({a} {'&' if op == 'AND' else '|'} {b})", kind
        assert kind != "BOOL", node.text
        if op in ("<", "<=", ">", ">=", "=", "<>"):
            sign, look = {"=": "==", "<>": "!="}.get(op, op), "compared" * is_real
            return f"({look}({a}) {sign} {look}({b}))", "BOOL"
        if op == "**":
            assert self.siemens and is_real, node.text
            return f"pow({a}, {b})", kind
        if op == "/" and is_real:
            return f"divided({a}, {b})", kind
        assert op in ("+", "-", "*", "/") or (op == "MOD" and not is_real), node.text
        return f"({a} {op.replace('MOD', '%')} {b})", kind

    def call(self, function, arguments):
        name, given, real = word(function), arguments.named_children, self.real
        if name in self.units:
            unit = self.units[name]
            inputs = {k: v.type.name for k, v in unit.variables.items() if v.section == "var_input"}
            values = self.named(arguments) if len(inputs) > 1 else dict(zip(inputs, given))
            assert len(values) == len(given) == len(inputs), arguments.text
            return (
                f"U_{name}({', '.join(self.typed(values[k], inputs[k]) for k in inputs)})",
                unit.result,
            )
        if name == "EXPT" and not self.siemens:
            return "pow({}, {})".format(*(self.typed(each, real) for each in given)), real
        [argument] = given
        if name in FUNCTIONS:
            return f"CHECKED({FUNCTIONS[name]}, {self.typed(argument, real)})", real
        conversions = {f"{real}_TO_DINT": ("whole", real, "DINT")}
        conversions[f"DINT_TO_{real}"] = ("(real)", "DINT", real)
        if self.siemens:
            bits, signed = ("DWORD", "DINT") if real == "REAL" else ("LWORD", "LINT")
            conversions[f"{real}_TO_{bits}"] = ("bits", real, "DINT")
            conversions[f"{bits}_TO_{signed}"] = ("", "DINT", "DINT")
        convert, source, target = conversions[name]
        return f"{convert}({self.typed(argument, source)})", target


class Plc:
    """Compiles the text of an export. ``plc[name]`` is a new instance of one of its blocks."""

    def __init__(self, files):
        files = [file for file in files if file.suffix in (".st", ".scl")]
        text = "".join(file.read_text(encoding="utf-8-sig") for file in files)
        self.translation = Translation(text, siemens=files[0].suffix == ".scl")
        library = files[0].with_name(f"plc{len(list(files[0].parent.iterdir()))}.so")
        build = ["gcc", "-ffp-contract=off", "-shared", "-fPIC", "-xc", "-", "-lm", "-o", library]
        subprocess.run(build, input=self.translation.source, text=True, check=True)
        self.library = ctypes.CDLL(library)
        *_, self.name, self.test_name = self.translation.units

    def structure(self, name):
        fields = []
        for key, (_, kind, _) in self.translation.units[name].variables.items():
            member = NUMBERS[kind.name][1] if kind.name in NUMBERS else self.structure(kind.name)
            for size in reversed(kind.shape):
                member = member * size
            fields.append((key, member))
        return type(name, (ctypes.Structure,), {"_fields_": fields})

    def block(self, name=None):
        return Block(self, name or self.name)

    @property
    def faults(self):
        counts = (ctypes.c_long * len(FAULTS)).in_dll(self.library, "faults")
        return {name: count for name, count in zip(FAULTS, counts) if count}

    def selftest(self, **inputs):
        """Return the number of failures."""
        test = self.block(self.test_name)
        for _ in range(1000):
            test(**inputs)
        assert test["done"]
        return test["failures"]


class Block:
    """An instance. Call it with inputs by name, and read any variable by its name."""

    def __init__(self, plc, name):
        self.memory, self.run = plc.structure(name)(), plc.library[f"run_{name}"]
        self.variables = plc.translation.units[name].variables
        plc.library[f"start_{name}"](ctypes.byref(self.memory))

    def names(self, section):
        return [name for name, v in self.variables.items() if v.section == f"var_{section}"]

    def __call__(self, **inputs):
        for name, value in inputs.items():
            assert self.variables[name.upper()].section == "var_input"
            if np.ndim(value):
                self[name][...] = value
            else:
                setattr(self.memory, name.upper(), value)
        self.run(ctypes.byref(self.memory))
        return self

    def __getitem__(self, name):
        value = getattr(self.memory, name.upper())
        return np.ctypeslib.as_array(value) if isinstance(value, ctypes.Array) else value
