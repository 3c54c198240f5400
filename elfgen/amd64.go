package elfgen

import (
	"encoding/binary"
	"slices"
)

type amd64 struct{ *text }

const (
	rax byte = iota
	rcx
	rdx
	rbx
	rsp
	rbp
	rsi
	rdi
	r8
	r9
	r10
	r11
	r12
	r13
	r14
	r15
)

var amd64Registers = [...]byte{rax, rbx, rbp, r12, r13, r14, r15, r11, rsp, rdi, rsi, rdx, r10, r8, r9}

var le = binary.LittleEndian

func (m amd64) imm32(value int) { m.code = le.AppendUint32(m.code, uint32(value)) }

// op emits a REX prefix, an opcode, and the ModRM byte of a mode and two registers.
func (m amd64) op(wide bool, mode, r, rm byte, opcode ...byte) {
	rex := 0x40 | r>>3<<2 | rm>>3
	if wide {
		rex |= 8
	}
	if rex != 0x40 {
		m.emit(rex)
	}
	m.emit(opcode...)
	m.emit(mode<<6 | r&7<<3 | rm&7)
}

func (m amd64) memory(wide bool, r, base reg, offset int, opcode ...byte) {
	mode := byte(2)
	if offset < 128 {
		mode = 1
	}
	m.op(wide, mode, amd64Registers[r], amd64Registers[base], opcode...)
	if amd64Registers[base]&7 == rsp {
		m.emit(0x24) // SIB: no index
	}
	if mode == 1 {
		m.emit(byte(offset))
	} else {
		m.imm32(offset)
	}
}

func (m amd64) relative(to label) {
	m.refer(to, func(code []byte, distance int) { le.PutUint32(code, uint32(distance-4)) })
	m.imm32(0)
}

func (m amd64) mov(to, from byte) { m.op(true, 3, from, to, 0x89) }

func (m amd64) move(to, from reg) { m.mov(amd64Registers[to], amd64Registers[from]) }

func (m amd64) constant(to reg, value int) {
	r := amd64Registers[to]
	if value == 0 {
		m.op(false, 3, r, r, 0x31) // XOR
		return
	}
	m.op(value < 0, 3, 0, r, 0xc7) // MOV, which extends the sign only when wide
	m.imm32(value)
}

func (m amd64) address(to reg, of label) {
	m.op(true, 0, amd64Registers[to], 5, 0x8d) // LEA from RIP
	m.relative(of)
}

func (m amd64) frameAddress(to reg, offset int) { m.memory(true, to, stack, offset, 0x8d) }

func (m amd64) apply(op operation, to reg, value int) {
	switch r := amd64Registers[to]; op {
	case add:
		m.op(true, 3, 0, r, 0x81)
	case and:
		m.op(true, 3, 4, r, 0x81)
	case multiply:
		m.op(true, 3, r, r, 0x69)
	}
	m.imm32(value)
}

func (m amd64) addRegister(to, from reg) {
	m.op(true, 3, amd64Registers[from], amd64Registers[to], 0x01)
}

func (m amd64) load(to, base reg, offset, size int) {
	if size == 1 {
		m.memory(false, to, base, offset, 0x0f, 0xb6) // MOVZX
	} else {
		m.memory(size == 8, to, base, offset, 0x8b)
	}
}

func (m amd64) store(from, base reg, offset, size int) { m.memory(size == 8, from, base, offset, 0x89) }

func (m amd64) branch(a reg, when condition, b reg, to label) {
	m.op(true, 3, amd64Registers[b], amd64Registers[a], 0x39) // CMP
	m.emit(0x0f, [...]byte{equal: 0x84, unequal: 0x85, less: 0x8c, above: 0x87}[when])
	m.relative(to)
}

func (m amd64) jump(to label)     { m.emit(0xe9); m.relative(to) }
func (m amd64) callLeaf(to label) { m.emit(0xe8); m.relative(to) }
func (m amd64) returnFromLeaf()   { m.emit(0xc3) }
func (m amd64) reserve(bytes int) { m.apply(add, stack, -bytes) }

func (m amd64) trap(number call) {
	m.constant(result, number.amd64)
	m.emit(0x0f, 0x05)
}

// Six pushes and a return address leave the stack 8 bytes off its alignment.
func (m amd64) enter(frame int) {
	for _, r := range amd64Registers[r1 : r6+1] {
		m.op(false, 3, 6, r, 0xff) // PUSH
	}
	m.reserve(frame + 8)
	for i, r := range []byte{rdi, rsi, rdx, rcx} {
		m.mov(amd64Registers[r1+reg(i)], r)
	}
}

func (m amd64) leave(frame int) {
	m.reserve(-frame - 8)
	for _, r := range slices.Backward(amd64Registers[r1 : r6+1]) {
		m.op(false, 3, 0, r, 0x8f) // POP
	}
	m.emit(0xc3)
}

func (m amd64) callImport(slot label) { m.emit(0xff, 0x15); m.relative(slot) }
