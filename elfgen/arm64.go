package elfgen

type arm64 struct{ *text }

var arm64Registers = [...]uint32{9, 19, 20, 21, 22, 23, 24, 16, 31, 0, 1, 2, 3, 4, 5}

// op emits an instruction whose Rd, Rn and Rm fields hold the given registers, in that order.
func (m arm64) op(word uint32, registers ...reg) {
	for i, r := range registers {
		word |= arm64Registers[r] << [...]int{0, 5, 16}[i]
	}
	m.code = le.AppendUint32(m.code, word)
}

// relative arranges for the next instruction to hold its distance to a label. field encodes that
// distance.
func (m arm64) relative(to label, field func(distance uint32) uint32) {
	m.refer(to, func(code []byte, distance int) { le.PutUint32(code, le.Uint32(code)|field(uint32(distance))) })
}

func imm19(distance uint32) uint32 { return distance >> 2 & 0x7ffff << 5 }
func imm26(distance uint32) uint32 { return distance >> 2 & 0x3ffffff }

func (m arm64) move(to, from reg) { m.op(0x91000000, to, from) } // ADD #0, which can name SP

func (m arm64) constant(to reg, value int) {
	if value < 0 {
		m.op(0x92800000|uint32(^value)<<5, to) // MOVN
		return
	}
	m.op(0xd2800000|uint32(value)&0xffff<<5, to) // MOVZ
	if value > 0xffff {
		m.op(0xf2a00000|uint32(value)>>16<<5, to) // MOVK, LSL #16
	}
}

func (m arm64) address(to reg, of label) {
	m.relative(of, func(distance uint32) uint32 { return distance&3<<29 | imm19(distance) })
	m.op(0x10000000, to) // ADR
}

func (m arm64) frameAddress(to reg, offset int) { m.op(0x91000000|uint32(offset)<<10, to, stack) }

func (m arm64) apply(op operation, to reg, value int) {
	switch {
	case op == add && value < 0:
		m.op(0xd1000000|uint32(-value)<<10, to, to) // SUB
	case op == add:
		m.op(0x91000000|uint32(value)<<10, to, to)
	default:
		m.constant(scratch, value)
		m.op([...]uint32{multiply: 0x9b007c00, and: 0x8a000000}[op], to, to, scratch)
	}
}

func (m arm64) addRegister(to, from reg) { m.op(0x8b000000, to, to, from) }

func (m arm64) memory(word uint32, r, base reg, offset, size int) {
	m.op(word|[...]uint32{1: 0, 4: 2, 8: 3}[size]<<30|uint32(offset/size)<<10, r, base)
}

func (m arm64) load(to, base reg, offset, size int) { m.memory(0x39400000, to, base, offset, size) }
func (m arm64) store(from, base reg, offset, size int) {
	m.memory(0x39000000, from, base, offset, size)
}

func (m arm64) branch(a reg, when condition, b reg, to label) {
	m.op(0xeb000000, stack, a, b) // CMP: here register 31 is XZR
	m.relative(to, imm19)
	m.op(0x54000000 | [...]uint32{equal: 0, unequal: 1, less: 11, above: 8}[when])
}

func (m arm64) jump(to label)     { m.relative(to, imm26); m.op(0x14000000) }
func (m arm64) callLeaf(to label) { m.relative(to, imm26); m.op(0x94000000) }
func (m arm64) returnFromLeaf()   { m.op(0xd65f03c0) }
func (m arm64) reserve(bytes int) { m.apply(add, stack, -bytes) }

func (m arm64) trap(number call) {
	m.op(0xd2800008 | uint32(number.arm64)<<5) // MOVZ X8
	m.op(0xd4000001)                           // SVC
	m.move(result, arg0)
}

// saved lists the pairs of registers that a C function must preserve.
var saved = [...][2]uint32{{29, 30}, {19, 20}, {21, 22}, {23, 24}}

func (m arm64) enter(frame int) {
	for _, pair := range saved {
		m.op(0xa9bf03e0 | pair[1]<<10 | pair[0]) // STP, [SP, #-16]!
	}
	m.reserve(frame)
	for i := range reg(4) {
		m.move(r1+i, arg0+i)
	}
}

func (m arm64) leave(frame int) {
	m.move(arg0, result)
	m.reserve(-frame)
	for i := len(saved) - 1; i >= 0; i-- {
		m.op(0xa8c103e0 | saved[i][1]<<10 | saved[i][0]) // LDP, [SP], #16
	}
	m.returnFromLeaf()
}

func (m arm64) callImport(slot label) {
	m.relative(slot, imm19)
	m.op(0x58000000, scratch)                     // LDR
	m.op(0xd63f0000 | arm64Registers[scratch]<<5) // BLR
	m.move(result, arg0)
}
