package dict

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
)

// lived returns the memory of a zone with a history.
func lived(t testing.TB, c Config) []byte {
	z, r := uncheckedZone(t, c), rand.New(rand.NewPCG(1, 1))
	for range 500 * c.Shards {
		draw(r, c.Size/int64(c.Shards)).run(z)
	}
	return z.view.Mem
}

// survive damages a copy of a zone as the script says, and makes every kind of
// call on it. A panic, a fault or an endless loop ends the test binary.
func survive(t *testing.T, c Config, image, script []byte) (noticed bool) {
	z := uncheckedZone(t, c)
	z.advance(time.Second)
	mem := z.view.Mem
	copy(mem, image)
	// An attachment's ID is one in 2^30 that no damage can know; a private
	// zone's is 1.
	defer func(self uint32) {
		for i := range z.shards() {
			if word := z.shards()[i].ctl.lock; word == self {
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
	for i := range z.shards() {
		if ctl := z.shards()[i].ctl; ctl.lock&(1<<30-1) == uint32(z.view.Self) {
			ctl.lock++
		}
	}

	expected := []error{nil, ErrCorrupt, ErrNotFound, ErrExists, ErrNoMemory, ErrNotNumber, ErrIsList, ErrNotList, ErrBadValueType}
	judge := func(what string, err error) {
		if !slices.ContainsFunc(expected, func(e error) bool { return errors.Is(err, e) }) {
			t.Errorf("%s: %v", what, err)
		}
		noticed = noticed || errors.Is(err, ErrCorrupt)
	}
	judge("Check", z.Check())
	target := uncheckedZone(t, Config{Size: 16 << 10})
	_, err := migrate(z.view, target.view)
	judge("migrate", err)

	r := rand.New(rand.NewPCG(2, 2))
	for range 150 {
		call := draw(r, c.Size/int64(c.Shards))
		judge(call.method, call.run(z).err)
	}
	for _, method := range []string{"GetKeys", "Scan", "FlushExpired", "FlushAll", "FlushExpired"} {
		judge(method, call{method: method}.run(z).err)
	}
	_, err = z.Stats()
	judge("Stats", err)
	z.FreeSpace()
	judge("Check", z.Check())
	return noticed
}

func TestEveryCallReturnsOnADamagedZone(t *testing.T) {
	inAllModes(t, 16<<10, func(t *testing.T, c Config) {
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
	z := uncheckedZone(t, Config{Size: 8 << 10})
	for i := range 12 {
		_, err := z.RPush("list", String(text(i, 10*i)))
		must(t, err)
	}
	_, err := z.Set("bool", Bool(true))
	must(t, err)
	z.set(t, "chain", 600, TTL(time.Second))
	for i := z.fill("f", 8) - 1; i >= 0; i -= 2 {
		must(t, z.Delete(name("f", i)))
	}
	mem, image, large := z.view.Mem, slices.Clone(z.view.Mem), String(text(0, 3000))
	noticed := 0
	for at := controlSize + region.HeaderSize; at < len(mem); at += 4 * 10 / testenv.Scale(10) {
		word := binary.LittleEndian.Uint32(image[at:])
		for _, damaged := range []uint32{0, word + 1, word - 1, word ^ 2, ^word} {
			copy(mem, image)
			binary.LittleEndian.PutUint32(mem[at:], damaged)
			_, updated := z.Update("bool", func(Value) (Value, error) { return Bool(false), nil })
			_, stored := z.Set("new", large)
			_, replaced := z.Set("list", large)
			if errors.Is(errors.Join(updated, stored, replaced), ErrCorrupt) {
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
		f.Add(uint8(i), []byte(text(i, 64)))
	}
	f.Fuzz(func(t *testing.T, mode uint8, script []byte) { survive(t, configs[mode%4], images[mode%4], script) })
}

func TestCheckNamesTheInvariantAndTheOffset(t *testing.T) {
	for want, damage := range map[string]func(s *shard, plain, chain, list ref){
		"do not point back":              func(s *shard, e, _, _ ref) { s.entry(e).next = e },
		"hash does not match":            func(s *shard, e, _, _ ref) { s.r.Bytes(e+entryWords, 1)[0]++ },
		"does not find it":               func(s *shard, e, _, _ ref) { *s.bucket(s.entry(e).hash) = 0 },
		"lengths do not match its chunk": func(s *shard, e, _, _ ref) { s.entry(e).word += 64 << valLenShift },
		"type does not match":            func(s *shard, e, _, _ ref) { s.entry(e).word ^= uint32(kindBits(KindString) ^ kindBits(KindBool)) },
		"not of its type":                func(s *shard, _, _, _ ref) { s.r.Bytes(s.find(s.view.hash("b"), "b").entry+entryWords, 2)[1] = 2 },
		"below its page's mark":          func(s *shard, e, _, _ ref) { s.entry(e).stamp = 5 },
		"mark is above":                  func(s *shard, _, _, _ ref) { s.marks[0][3] = 0 },
		"count of entries":               func(s *shard, _, _, _ ref) { s.root.lru.word++ },
		"count of pinned chunks":         func(s *shard, _, _, _ ref) { s.root.pinnedChunks[0]++ },
		"passed an entry that is not":    func(s *shard, e, _, _ ref) { s.root.hands[evictHand] = e },
		"hand points outside":            func(s *shard, _, _, _ ref) { s.root.hands[walkHand] = 0 },
		"its length or size is wrong":    func(s *shard, _, _, l ref) { s.list(l).elements.word++ },
		"chain's length":                 func(s *shard, _, c, _ ref) { s.link(c + entryWords).word += s.blockBytes },
		"a tree's root":                  func(s *shard, e, _, _ ref) { *region.At[uint32](s.r, *s.bucket(s.entry(e).hash)+2) |= 1 },
		"from those that can be reached": func(s *shard, _, _, _ ref) {
			s.initRing(s.pool.Alloc(s.blockClass), uint32(roleBlock))
		},
	} {
		z := uncheckedZone(t, Config{Size: 64 << 10})
		z.set(t, "plain", 10)
		z.set(t, "chain", 1000)
		_, err := z.RPush("list", Number(1))
		must(t, err)
		must(t, z.SafeSet("b", Bool(true)))
		s := &z.shards()[0]
		at := func(key string) ref { return s.find(s.view.hash(key), key).entry }
		damage(s, at("plain"), at("chain"), at("list"))
		if err := z.Check(); !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "offset 0x") {
			t.Errorf("got %v, want %q and an offset", err, want)
		}
	}
}

func TestAKeyOfNoLengthIsDamage(t *testing.T) {
	z := uncheckedZone(t, Config{Size: 1 << 20})
	z.fill("k", 8)
	s := &z.shards()[0]
	s.entry(s.root.lru.prev).word &^= lenMask << keyLenShift
	_, listed := z.GetKeys(0)
	_, migrated := migrate(z.view, uncheckedZone(t, Config{Size: 1 << 20}).view)
	if !errors.Is(listed, ErrCorrupt) || !errors.Is(migrated, ErrCorrupt) {
		t.Errorf("got %v and %v", listed, migrated)
	}
}

func TestADamagedGateIsAnError(t *testing.T) {
	z := uncheckedZone(t, Config{Size: 8 << 10})
	z.view.Header.Gate++
	if _, err := z.Get("k"); !errors.Is(err, segment.ErrCorrupt) {
		t.Errorf("got %v", err)
	}
}
