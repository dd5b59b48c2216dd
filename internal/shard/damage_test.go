package shard_test

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// lived returns the memory of a zone with a history.
func lived(t testing.TB, c dict.Config) []byte {
	z, r := uncheckedZone(t, c), rand.New(rand.NewPCG(1, 1))
	for range 500 * c.Shards {
		drawBasic(r, c.Size/int64(c.Shards)).run(z)
	}
	return z.view.Mem
}

// survive damages a copy of a zone as the script says, and makes every kind of
// call on it. A panic, a fault or an endless loop ends the test binary.
func survive(t *testing.T, c dict.Config, image, script []byte) (noticed bool) {
	z := uncheckedZone(t, c)
	z.advance(time.Second)
	mem := z.view.Mem
	copy(mem, image)
	// An attachment's ID is one in 2^30 that no damage can know; a private
	// zone's is 1.
	defer func(self uint32) {
		for i, s := range z.shards {
			if *s.LockWord() == self {
				t.Errorf("shard %d is left locked", i)
			}
		}
	}(uint32(z.view.Self))

	for ; len(script) >= 8; script = script[8:] {
		at := int(binary.LittleEndian.Uint32(script)>>8) % (len(mem) - 4)
		word := mem[at&^3:][:4]
		switch how, with := script[0], script[4:8]; how % 4 {
		case 0:
			copy(mem[at:], with)
		case 1:
			mem[at] ^= 1 << (with[0] % 8)
		case 2: // a plausible offset does more harm than a wild one
			copy(word, mem[int(binary.LittleEndian.Uint32(with))%(len(mem)-4)&^3:])
		default:
			binary.LittleEndian.PutUint32(word, binary.LittleEndian.Uint32(word)+uint32(int8(with[0])))
		}
	}
	for _, s := range z.shards {
		if word := s.LockWord(); *word&(1<<30-1) == uint32(z.view.Self) {
			*word++
		}
	}

	expected := []error{nil, dict.ErrCorrupt, dict.ErrNotFound, dict.ErrExists, dict.ErrNoMemory, dict.ErrNotNumber, dict.ErrIsList, dict.ErrNotList, dict.ErrBadValueType}
	judge := func(what string, err error) {
		if !slices.ContainsFunc(expected, func(e error) bool { return errors.Is(err, e) }) {
			t.Errorf("%s: %v", what, err)
		}
		noticed = noticed || errors.Is(err, dict.ErrCorrupt)
	}
	judge("Check", z.Check())
	target := uncheckedZone(t, dict.Config{Size: 16 << 10})
	err := new(handle.Migration).Move(z.view, target.view)
	judge("migrate", err)

	r := rand.New(rand.NewPCG(2, 2))
	for range 150 {
		call := draw(r, c.Size/int64(c.Shards))
		judge(call.method, call.run(z).err)
	}
	for _, method := range []string{"GetKeys", "Scan", "DeletePrefix", "FlushExpired", "FlushAll", "FlushExpired"} {
		judge(method, call{method: method}.run(z).err)
	}
	for _, err := range (*handle.Handle)(z.Dict).RowsByWarmth() {
		judge("RowsByWarmth", err)
	}
	_, err = z.Stats()
	judge("Stats", err)
	z.FreeSpace()
	judge("Check", z.Check())
	return noticed
}

func TestEveryCallReturnsOnADamagedZone(t *testing.T) {
	inAllModes(t, 16<<10, func(t *testing.T, c dict.Config) {
		image, r := lived(t, c), rand.New(rand.NewPCG(testenv.Seed(t), 0))
		noticed, rounds := 0, testenv.Scale(600)
		for round := range rounds {
			script := make([]byte, 8<<(round%9))
			for i := range script {
				script[i] = byte(r.Uint32())
			}
			if survive(t, c, image, script) {
				noticed++
			}
		}
		if noticed < rounds/3 {
			t.Errorf("only %d of %d rounds of damage were noticed", noticed, rounds)
		}
	})
}

// Random damage seldom meets the rarer paths. So this damages each word in turn,
// of a zone so full of holes that any write has to compact.
func TestEveryCallReturnsWhicheverWordIsDamaged(t *testing.T) {
	z := uncheckedZone(t, dict.Config{Size: 8 << 10})
	for i := range 12 {
		_, err := z.RPush("list", dict.String(text(i, 10*i)))
		must(t, err)
	}
	_, err := z.Set("bool", dict.Bool(true))
	must(t, err)
	z.set(t, "chain", 600, dict.TTL(time.Second))
	for i := z.fill("f", 8) - 1; i >= 0; i -= 2 {
		must(t, z.Delete(name("f", i)))
	}
	mem, image, large := z.view.Mem, slices.Clone(z.view.Mem), dict.String(text(0, 3000))
	noticed := 0
	for at := shard.ControlSize + region.HeaderSize; at < len(mem); at += 4 * 10 / testenv.Scale(10) {
		word := binary.LittleEndian.Uint32(image[at:])
		for _, damaged := range []uint32{0, word + 1, word - 1, word ^ 2, ^word} {
			copy(mem, image)
			binary.LittleEndian.PutUint32(mem[at:], damaged)
			_, updated := z.Update("bool", func(dict.Value) (dict.Value, error) { return dict.Bool(false), nil })
			_, stored := z.Set("new", large)
			_, replaced := z.Set("list", large)
			if errors.Is(errors.Join(updated, stored, replaced), dict.ErrCorrupt) {
				noticed++
			}
		}
	}
	if noticed < testenv.Scale(1000) {
		t.Errorf("damage was noticed only %d times", noticed)
	}
}

func FuzzDamagedZone(f *testing.F) {
	configs := modes(16 << 10)
	var images [][]byte
	for i, c := range configs {
		images = append(images, lived(f, c))
		f.Add(modeByte(i), []byte(text(i, 64)))
	}
	f.Fuzz(func(t *testing.T, mode uint8, script []byte) {
		survive(t, configs[modeAt(mode)], images[modeAt(mode)], script)
	})
}

func TestAKeyOfNoLengthIsDamage(t *testing.T) {
	z := uncheckedZone(t, dict.Config{Size: 1 << 20})
	z.fill("k", 8)
	z.shards[0].ClearWarmestKeyLen()
	_, listed := z.GetKeys(0)
	migrated := new(handle.Migration).Move(z.view, uncheckedZone(t, dict.Config{Size: 1 << 20}).view)
	if !errors.Is(listed, dict.ErrCorrupt) || !errors.Is(migrated, dict.ErrCorrupt) {
		t.Errorf("got %v and %v", listed, migrated)
	}
}

func TestADamagedGateIsAnError(t *testing.T) {
	z := uncheckedZone(t, dict.Config{Size: 8 << 10})
	z.view.Header.Gate++
	if _, err := z.Get("k"); !errors.Is(err, dict.ErrCorrupt) {
		t.Errorf("got %v", err)
	}
}
