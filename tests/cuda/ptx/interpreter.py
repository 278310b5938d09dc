"""Runs a block of a PTX kernel on the CPU. It shares nothing with tests/cuda/emulator.

The lane maps are the (thread, value) layouts that CUTLASS publishes in
cute/atom/{mma_traits_sm75,mma_traits_sm80,copy_traits_sm75}.hpp. Warps run one at a time from
barrier to barrier, in both orders; cp.async spoils its target at once and delivers at its wait;
accesses must be aligned and in bounds.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Array = Any
Modes = tuple[tuple[int, ...], tuple[int, ...]]
Opcode = list[str]
Operand = str | list[str]
# The guard, the opcode's parts and the operands.
Instruction = tuple[str | None, Opcode, list[Any]]
# The code, and the places of its labels.
Kernel = tuple[list[Instruction], dict[str, int]]

LANES = np.arange(32)
WARPS = 4


class KernelError(Exception):
    """The kernel did what a GPU would not allow, or what cannot be interpreted."""


def layout(shape: Modes, stride: Modes) -> Array:
    """A CuTe layout as a table [thread, value] of offsets. The leftmost mode varies fastest."""

    def offsets(extents: tuple[int, ...], steps: tuple[int, ...]) -> Array:
        return sum(
            i * s
            for i, s in zip(
                np.unravel_index(np.arange(math.prod(extents)), extents, "F"), steps, strict=True
            )
        )

    return offsets(shape[0], stride[0])[:, None] + offsets(shape[1], stride[1])


# Offsets into column-major (M, K), (N, K) and (M, N), by K.
MMA_C = layout(((4, 8), (2, 2)), ((32, 1), (16, 8)))
MMA_A = {8: MMA_C, 16: layout(((4, 8), (2, 2, 2)), ((32, 1), (16, 8, 128)))}
MMA_B = {
    8: layout(((4, 8), (2,)), ((16, 1), (8,))),
    16: layout(((4, 8), (2, 2)), ((16, 1), (8, 64))),
}
# SM75_U16x8_LDSM_T, from bits to 16-bit values. Lane L supplies values 8L to 8L + 7.
LDMATRIX_X4_TRANS = layout(((4, 8), (16, 2, 4)), ((256, 16), (1, 128, 1024)))[:, ::16] // 16


def widen(bits: Array, kind: str) -> Array:
    bits = np.ascontiguousarray(bits, np.uint16)
    if kind == "f16":
        return bits.view(np.float16).astype(np.float32)
    return (bits.astype(np.uint32) << 16).view(np.float32)


def narrow(values: Array, kind: str) -> Array:
    values = np.ascontiguousarray(values, np.float32)
    if kind == "f16":
        return values.astype(np.float16).view(np.uint16)
    bits = values.view(np.uint32).astype(np.uint64)
    return ((bits + 0x7FFF + (bits >> 16 & 1)) >> 16).astype(np.uint16)


TYPES = {
    f"{letter}{bits}": np.dtype(f"{code}{bits // 8}")
    for letter, code in ("bu", "uu", "si")
    for bits in (8, 16, 32, 64)
}
TYPES |= {"f32": np.dtype("f4"), "pred": np.dtype("u1")}
COMPARISONS: dict[str, Callable[[Array, Array], Array]] = {
    "eq": np.equal,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
ARITHMETIC: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.fmin,
    "max": np.fmax,
    "neg": np.negative,
    "abs": np.abs,
    "not": np.invert,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "mad": lambda a, b, c: a * b + c,
    "rcp": np.reciprocal,
    "ex2": np.exp2,
    "rem": np.fmod,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
}


def parse_kernel(body: str) -> Kernel:
    """An operand that is a {vector} becomes a list."""
    code: list[Instruction] = []
    labels: dict[str, int] = {}
    body = re.sub(r"//.*", "", body)
    for statement in body.split(";"):
        while match := re.match(r"\s*(?:[{}]|(\$\w+):)", statement):
            if match[1]:
                labels[match[1]] = len(code)
            statement = statement[match.end() :]
        if match := re.match(r"\s*(?:@(\S+)\s+)?([a-z][\w.:]*)(.*)", statement, re.S):
            operands = [
                re.findall(r"[^{},\s]+", text) if text[0] == "{" else text
                for text in re.findall(r"\{.*?\}|[^,\s]+", match[3], re.S)
            ]
            code.append((match[1], match[2].split("."), operands))
    return code, labels


class Memory:
    """Arrays at addresses 2^40 apart. An access must be aligned to its size and lie in one."""

    def __init__(self) -> None:
        self.arrays: dict[int, Array] = {}

    def add(self, array: Array, slot: int | None = None) -> int:
        slot = len(self.arrays) + 1 if slot is None else slot
        self.arrays[slot] = array.reshape(-1).view(np.uint8)
        return slot << 40

    def locate(self, addresses: Array, size: int) -> tuple[Array, Array]:
        array = self.arrays.get(int(addresses[0]) >> 40, ())
        offsets = addresses.astype(np.int64) - (int(addresses[0]) >> 40 << 40)
        if (offsets % size).any() or offsets.min() < 0 or offsets.max() + size > len(array):
            raise KernelError(f"an access of {size} bytes is misaligned or out of bounds")
        return array, offsets[:, None] + np.arange(size)

    def load(self, addresses: Array, size: int) -> Array:
        array, index = self.locate(addresses, size)
        return array[index]

    def store(self, addresses: Array, data: Array) -> None:
        array, index = self.locate(addresses, data.shape[1])
        array[index] = data


class Warp:
    def __init__(
        self, kernel: Kernel, spaces: dict[str, Memory], block: tuple[int, int], index: int
    ) -> None:
        self.code, self.labels = kernel
        self.spaces = spaces
        self.registers = {
            "%tid.x": (32 * index + LANES).astype(np.uint64),
            "%ctaid.x": np.full(32, block[0], np.uint64),
            "%ctaid.y": np.full(32, block[1], np.uint64),
        }
        self.active: Array = np.ones(32, bool)
        # Lanes, targets, bytes and each lane's group.
        self.copies: list[tuple[Array, Array, Array, Array]] = []
        self.commits = np.zeros(32, int)

    def get(self, operand: str, kind: str) -> Array:
        dtype = TYPES[kind]
        bits = self.registers.get(operand)
        if bits is None:
            if operand[0] == "%":
                number = 0xFFFF_FFFF_FFFF_FFFF  # Never written: NaN, or a bad address.
            elif operand.startswith("0f"):
                number = int(operand[2:], 16)
            elif operand[0] in "-0123456789":
                number = int(operand.rstrip("U"), 0) % 2**64
            else:
                number = 0  # The only symbols are the parameter and the dynamic shared memory.
            bits = np.full(32, number, np.uint64)
        return bits.astype(f"u{dtype.itemsize}").view(dtype)

    def set(self, register: str, values: Array) -> None:
        if values.dtype.kind == "f":
            values = values.astype(np.float32).view(np.uint32)
        self.registers[register] = np.where(
            self.active, values.astype(np.uint64), self.get(register, "b64")
        )

    def address(self, operand: str, space: str) -> Array:
        base, _, offset = operand[1:-1].partition("+")
        addresses = self.get(base, "b64") + np.uint64(int(offset or "0", 0) % 2**64)
        return (addresses if space == "global" else addresses & np.uint64(0xFFFF_FFFF))[self.active]

    def halves(self, registers: list[str], kind: str) -> Array:
        return widen(np.stack([self.get(r, "b32") for r in registers], 1).view(np.uint16), kind)

    def run(self) -> Iterator[int]:
        """Yields at each barrier. The lanes at the lowest address go first, so branches rejoin."""
        places, end = np.zeros(32, int), len(self.code)
        while (at := places.min()) < end:
            here = places == at
            if self.is_warp_wide(at):
                others = places[(places < end) & ~here]
                movable = [p for p in np.unique(others) if not self.is_warp_wide(p)]
                if movable:
                    at = movable[0]
                    here = places == at
                elif not here.all():
                    raise KernelError(f"the warp is divided at {'.'.join(self.code[at][1])}")
            guard, op, operands = self.code[at]
            self.active = here
            if guard:
                self.active = here & (
                    (self.get(guard.lstrip("!"), "pred") & 1) != (guard[0] == "!")
                )
            places[here] += 1
            if op[0] in ("bra", "ret"):
                places[self.active] = self.labels[operands[0]] if operands else end
            elif op[0] == "bar":
                if op[1] == "sync":
                    yield at
            elif self.active.any():
                getattr(self, "do_" + op[0], self.compute)(op, *operands)

    def is_warp_wide(self, at: int) -> bool:
        return self.code[at][1][0] in ("bar", "mma", "wmma", "ldmatrix")

    def compute(self, op: Opcode, target: str, *sources: str) -> None:
        if op[0] not in ARITHMETIC:
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        values = [self.get(source, op[-1]) for source in sources]
        if "wide" in op or "hi" in op:
            bits = int(op[-1][1:])
            double = f"{op[-1][0]}{2 * bits}"
            result = values[0].astype(TYPES[double]) * values[1].astype(TYPES[double])
            result = result >> bits if "hi" in op else result
            self.set(target, result + self.get(sources[2], double) if op[0] == "mad" else result)
        else:
            self.set(target, ARITHMETIC[op[0]](*values))

    def do_fma(self, op: Opcode, target: str, *sources: str) -> None:
        a, b, c = (self.get(source, "f32").astype(np.float64) for source in sources)
        exact = a * b + c
        result = exact.astype(np.float32)
        if "rm" in op:
            result = np.where(result > exact, np.nextafter(result, np.float32(-np.inf)), result)
        self.set(target, result)

    def do_shl(self, op: Opcode, target: str, value: str, count: str) -> None:
        bits, places = self.get(value, op[-1]), self.get(count, "u32").astype(np.uint64)
        self.set(
            target, np.where(places < 64, bits.astype(np.uint64) << places, 0).astype(bits.dtype)
        )

    def do_shr(self, op: Opcode, target: str, value: str, count: str) -> None:
        bits = self.get(value, op[-1])
        wide = bits.astype(bits.dtype.kind + "8")
        self.set(target, wide >> np.minimum(self.get(count, "u32"), 63).astype(wide.dtype))

    def do_bfe(self, op: Opcode, target: str, value: str, start: str, count: str) -> None:
        if op[-1] != "u32":
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        self.set(target, self.get(value, "u32") >> int(start) & (1 << int(count)) - 1)

    def do_bfi(
        self, op: Opcode, target: str, field: str, value: str, start: str, count: str
    ) -> None:
        mask = TYPES[op[-1]].type((1 << int(count)) - 1 << int(start))
        self.set(
            target, self.get(value, op[-1]) & ~mask | self.get(field, op[-1]) << int(start) & mask
        )

    def do_prmt(self, op: Opcode, target: str, low: str, high: str, selector: str) -> None:
        choices = np.stack([self.get(low, "b32"), self.get(high, "b32")], 1).view(np.uint8)
        picks = [int(selector.rstrip("U"), 0) >> 4 * i & 15 for i in range(4)]
        self.set(target, np.ascontiguousarray(choices[:, picks]).view(np.uint32)[:, 0])

    def do_setp(self, op: Opcode, target: str, a: str, b: str) -> None:
        left, right = self.get(a, op[-1]), self.get(b, op[-1])
        unordered = op[1].endswith("u") and np.isnan(left) | np.isnan(right)
        self.set(target, COMPARISONS[op[1][:2]](left, right) | unordered)

    def do_selp(self, op: Opcode, target: str, a: str, b: str, condition: str) -> None:
        self.set(
            target,
            np.where(self.get(condition, "pred") & 1, self.get(a, op[-1]), self.get(b, op[-1])),
        )

    def do_mov(self, op: Opcode, target: Operand, source: Operand) -> None:
        if isinstance(source, list):
            assert isinstance(target, str)
            part = f"b{int(op[-1][1:]) // len(source)}"
            self.set(
                target, np.stack([self.get(s, part) for s in source], 1).view(TYPES[op[-1]])[:, 0]
            )
        elif isinstance(target, list):
            parts = self.get(source, op[-1]).view(TYPES[f"b{int(op[-1][1:]) // len(target)}"])
            for i, register in enumerate(target):
                self.set(register, parts[i :: len(target)])
        else:
            self.set(target, self.get(source, op[-1]))

    def do_cvta(self, op: Opcode, target: str, source: str) -> None:
        self.set(target, self.get(source, "b64"))

    def do_cvt(self, op: Opcode, target: str, source: str) -> None:
        to, of = op[-2:]
        if to not in TYPES:
            self.set(target, narrow(self.get(source, of), to))
        elif of not in TYPES:
            self.set(target, widen(self.get(source, "b16"), of))
        elif op[1:] == ["sat", "f32", "f32"]:
            self.set(target, np.fmin(np.fmax(self.get(source, of), 0), 1))
        elif len(op) == 3:
            self.set(target, self.get(source, of).astype(TYPES[to]))
        else:
            raise KernelError(f"cannot interpret {'.'.join(op)}")

    def do_ld(self, op: Opcode, targets: Operand, address: str) -> None:
        registers, dtype = np.atleast_1d(targets), TYPES[op[-1]]
        values = np.zeros((32, len(registers)), dtype)
        values[self.active] = (
            self.spaces[op[1]].load(self.address(address, op[1]), values[0].nbytes).view(dtype)
        )
        for register, column in zip(registers, values.T, strict=True):
            self.set(register, column)

    def do_st(self, op: Opcode, address: str, sources: Operand) -> None:
        values = np.stack([self.get(source, op[-1]) for source in np.atleast_1d(sources)], 1)
        self.spaces[op[1]].store(self.address(address, op[1]), values[self.active].view(np.uint8))

    def do_membar(self, op: Opcode) -> None:
        """Blocks run one after the other here, so every store is seen."""

    def do_atom(self, op: Opcode, target: str, address: str, last: str) -> None:
        if op[1:] != ["global", "inc", "u32"] or self.active.sum() > 1:
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        self.do_ld(["ld", "global", "u32"], target, address)
        before = self.get(target, "u32")
        after = np.where(before >= self.get(last, "u32"), 0, before + 1).astype(np.uint32)
        self.spaces["global"].store(
            self.address(address, "global"), after[self.active, None].view(np.uint8)
        )

    def do_cp(self, op: Opcode, *operands: str) -> None:
        shared = self.spaces["shared"]
        if op[2] == "commit_group":
            self.commits += self.active
        elif op[2] == "wait_group":
            for lanes, targets, data, groups in self.copies:
                due = self.active[lanes] & (groups < self.commits[lanes] - int(operands[0]))
                if due.any():
                    shared.store(targets[due], data[due])
                    groups[due] = 2**31
            self.copies = [copy for copy in self.copies if copy[3].min() < 2**31]
        else:
            targets = self.address(operands[0], "shared")
            data = self.spaces["global"].load(self.address(operands[1], "global"), int(operands[2]))
            data[np.arange(data.shape[1]) >= self.get(operands[3], "u32")[self.active, None]] = 0
            shared.store(targets, np.full_like(data, 0xFF))
            self.copies.append((LANES[self.active], targets, data, self.commits[self.active]))

    def do_ldmatrix(self, op: Opcode, targets: list[str], address: str) -> None:
        if op[3:6] != ["m8n8", "x4", "trans"]:
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        rows = self.spaces["shared"].load(self.address(address, "shared"), 16).view(np.uint16)
        pairs = np.ascontiguousarray(rows.reshape(-1)[LDMATRIX_X4_TRANS]).view(np.uint32)
        for register, column in zip(targets, pairs.T, strict=True):
            self.set(register, column)

    def do_mma(
        self, op: Opcode, targets: list[str], a: list[str], b: list[str], c: list[str]
    ) -> None:
        if op[3:7] not in (["m16n8k8", "row", "col", "f32"], ["m16n8k16", "row", "col", "f32"]):
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        k = int(op[3].split("k")[1])
        left, right = np.empty(16 * k), np.empty(8 * k)
        left[MMA_A[k]], right[MMA_B[k]] = self.halves(a, op[7]), self.halves(b, op[8])
        product = (right.reshape(k, 8).T @ left.reshape(k, 16)).reshape(-1)[MMA_C]
        sums = [self.get(register, "f32") for register in c]
        for register, before, added in zip(targets, sums, product.T, strict=True):
            self.set(register, before + added)

    def do_wmma(self, op: Opcode, *operands: Any) -> None:
        """PTX leaves a fragment's layout open. Here lane L has entries 8L to 8L + 7."""
        if "m16n16k16" not in op:
            raise KernelError(f"cannot interpret {'.'.join(op)}")
        shared = self.spaces["shared"]
        if op[1] == "mma":
            a, b = (
                self.halves(registers[:4], "f16").reshape(16, 16) for registers in operands[1:3]
            )
            sums = np.stack([self.get(register, "f32") for register in operands[3]], 1)
            for register, column in zip(
                operands[0], (sums + (a @ b).reshape(32, 8)).T, strict=True
            ):
                self.set(register, column)
            return
        size, address = (2, operands[1]) if op[1] == "load" else (4, operands[0])
        first, stride = self.address(address, "shared"), size * self.get(operands[2], "u32")
        if (first != first[0]).any() or (first % 32).any() or (stride % 32).any():
            raise KernelError("wmma: the address or the stride is not a multiple of 32 bytes")
        rows, columns = np.divmod(np.arange(256), 16)[:: -1 if "col" in op else 1]
        places = int(first[0]) + rows * int(stride[0]) + columns * size
        if op[1] == "load":
            pairs = shared.load(places, size).reshape(32, 16).view(np.uint32)
            for i, register in enumerate(operands[0]):
                self.set(register, pairs[:, i % 4])
        else:
            sums = np.stack([self.get(register, "f32") for register in operands[1]], 1)
            shared.store(places, sums.reshape(256, 1).view(np.uint8))


def run_block(
    kernel: Kernel, block: tuple[int, int], shared_bytes: int, parameter: bytes, device: Memory
) -> None:
    spaces = {"global": device, "shared": Memory(), "param": Memory()}
    spaces["shared"].add(np.full(shared_bytes, 0xFF, np.uint8), 0)
    spaces["param"].add(np.frombuffer(parameter, np.uint8), 0)
    warps = [Warp(kernel, spaces, block, index).run() for index in range(WARPS)][
        :: -1 if sum(block) % 2 else 1
    ]
    while (barriers := {next(warp, None) for warp in warps}) != {None}:
        if len(barriers) > 1:
            raise KernelError("the warps are at different barriers")
