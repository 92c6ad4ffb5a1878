package human

import (
	"strings"
	"testing"
	"time"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"10G": 10 << 30, "10 GiB": 10 << 30, "10gi": 10 << 30, "10GB": 10e9, "10\u00a0gb": 10e9,
		"1.5T": 3 << 39, ".5k": 512, "0.1 KB": 100, "1_000_000": 1e6, "017M": 17 << 20, " +2 bytes ": 2,
	} {
		got, err := ParseSize(text)
		if err != nil || got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
		if back, err := ParseSize(ExactSize(want)); err != nil || back != want {
			t.Errorf("%d is written %s and read back as %d, %v", want, ExactSize(want), back, err)
		}
	}
	for text, want := range map[string]string{
		"": "not a size", "big": "not a size", "80%": "not a size", "1G 2M": "not a size", "1e9": "not a size",
		"10 gigs": "unknown unit", "-1G": "negative", "1,5G": "comma", "8192P": "too large",
		strings.Repeat("9", 100): "too long",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseSize(%q): %v; want %q", text, err, want)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "1.5h": 90 * time.Minute, "1d": day, "2W": 14 * day, "30 Seconds": 30 * time.Second,
		"1h30m0s": 90 * time.Minute, "1 hour 30 min": 90 * time.Minute, "250ms": 250 * time.Millisecond,
	} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "not a duration", "never": "not a duration", "30": "needs a unit", "1h30": "needs a unit", "0:30": "not a duration",
		"1 month": "unknown unit", "-5s": "negative", "1,5h": "comma", "999999d": "too long",
	} {
		if _, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseDuration(%q): %v; want %q", text, err, want)
		}
	}
}

func TestSize(t *testing.T) {
	for bytes, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 16 << 20: "16 MiB", 1 << 62: "4096 PiB"} {
		if got := Size(bytes); got != want {
			t.Errorf("Size(%d) = %q; want %q", bytes, got, want)
		}
	}
}

func TestText(t *testing.T) {
	for raw, want := range map[string]string{
		`/vms/café "1"`: `/vms/café "1"`, "a\nb\tc": `a\nb\tc`, "\x1b[2J": `\x1b[2J`, "caf\xe9": `caf\xe9`,
		"\u202egpj.exe": `\u202egpj.exe`, "\u009b": `\u009b`, "\x7f": `\x7f`,
	} {
		if got := Text(raw); got != want || Text(got) != got {
			t.Errorf("Text(%q) = %q; want %q", raw, got, want)
		}
	}
}
