/* Uses every function of shdict.h on the zone "dogs", where Go has stored from-go. */
#include "check.h"

static shdict_handle z;
static shdict_item item;
static char buf[8];

static const shdict_value none = {.kind = SHDICT_NIL};
static const shdict_value eight = {.kind = SHDICT_NUMBER, .number = 8};
static const shdict_value yes = {.kind = SHDICT_BOOLEAN, .boolean = 2};
static const shdict_value fits = {.kind = SHDICT_STRING, .data = "12\0" "45678", .len = 8};
static const shdict_value spills = {.kind = SHDICT_STRING, .data = "123456789", .len = 9};

static int holds(const shdict_value *v)
{
    return item.value.kind == SHDICT_STRING && item.value.len == v->len &&
           memcmp(item.value.data, v->data, v->len) == 0;
}

static void values(void)
{
    int forcible = -1;
    double n;
    int64_t ms;

    OK(shdict_get(z, KEY("from-go"), 0, buf, sizeof buf, &item));
    CHECK(holds(&fits) && item.flags == 0xfffffffe && !item.stale);
    CHECK(item.value.data == buf && item.spill == NULL);

    OK(shdict_set(z, KEY("k"), &spills, 0, 0, 0, &forcible));
    CHECK(forcible == 0);
    OK(shdict_get(z, KEY("k"), 0, buf, sizeof buf, &item));
    CHECK(holds(&spills) && item.spill == item.value.data);
    shdict_free(item.spill);
    EXPECT(SHDICT_NOT_FOUND, shdict_get(z, KEY("missing"), 0, buf, sizeof buf, &item));
    CHECK(item.spill == NULL);

    EXPECT(SHDICT_EXISTS, shdict_set(z, KEY("k"), &yes, 0, 0, SHDICT_ADD, NULL));
    EXPECT(SHDICT_NOT_NUMBER, shdict_incr(z, KEY("k"), 1, 0, 0, 0, NULL, NULL));
    OK(shdict_set(z, KEY("k"), &yes, INT64_MAX, 0, SHDICT_REPLACE, NULL));
    OK(shdict_get(z, KEY("k"), 0, NULL, 0, &item));
    CHECK(item.value.kind == SHDICT_BOOLEAN && item.value.boolean == 1);
    OK(shdict_ttl(z, KEY("k"), &ms));
    CHECK(ms > 290 * 365 * 86400000LL);
    OK(shdict_expire(z, KEY("k"), 0));
    OK(shdict_ttl(z, KEY("k"), &ms));
    CHECK(ms == 0);

    EXPECT(SHDICT_MISMATCH, shdict_cas(z, KEY("k"), &none, &eight, 0, 0, 0));
    OK(shdict_cas(z, KEY("k"), &item.value, &eight, 0, 0, 0));
    OK(shdict_incr(z, KEY("k"), 0.5, 0, 0, 0, &n, NULL));
    CHECK(n == 8.5);
    OK(shdict_delete(z, KEY("k")));
    OK(shdict_incr(z, KEY("k"), 1, 2, 900000, SHDICT_INIT | SHDICT_PINNED, &n, &forcible));
    OK(shdict_ttl(z, KEY("k"), &ms));
    CHECK(n == 3 && ms > 0 && ms <= 900000);
}

static void lists(void)
{
    int64_t n;

    OK(shdict_push(z, KEY("l"), &spills, 0, SHDICT_PINNED, NULL));
    OK(shdict_push(z, KEY("l"), &eight, 0, 0, NULL));
    OK(shdict_push(z, KEY("l"), &fits, 0, SHDICT_FRONT, &n));
    CHECK(n == 3);
    EXPECT(SHDICT_IS_LIST, shdict_get(z, KEY("l"), 0, NULL, 0, &item));
    EXPECT(SHDICT_NOT_LIST, shdict_llen(z, KEY("k"), &n));

    /* A pop that is refused takes nothing. */
    EXPECT(SHDICT_INVALID, shdict_pop(z, KEY("l"), SHDICT_FRONT, buf, sizeof buf, NULL));
    EXPECT(SHDICT_INVALID, shdict_pop(z, KEY("l"), SHDICT_FRONT, NULL, 8, &item));
    EXPECT(SHDICT_INVALID, shdict_pop(z, KEY("l"), SHDICT_STALE, buf, sizeof buf, &item));

    OK(shdict_pop(z, KEY("l"), SHDICT_FRONT, buf, sizeof buf, &item));
    CHECK(holds(&fits) && item.value.data == buf && item.spill == NULL);
    OK(shdict_pop(z, KEY("l"), SHDICT_FRONT, buf, sizeof buf, &item));
    CHECK(holds(&spills) && item.spill == item.value.data);
    shdict_free(item.spill);
    OK(shdict_llen(z, KEY("l"), &n));
    CHECK(n == 1);
    OK(shdict_push(z, KEY("l"), &fits, 0, 0, NULL));
    OK(shdict_pop(z, KEY("l"), 0, NULL, 0, &item));
    CHECK(holds(&fits));
    shdict_free(item.spill);
}

static void whole_zone(void)
{
    shdict_key *keys;
    int64_t n, capacity;
    struct {
        shdict_statistics now;
        uint64_t later;
    } s;

    OK(shdict_get_keys(z, 0, &keys, &n));
    CHECK(n == 3 && keys[0].len == 7 && memcmp(keys[0].data, "from-go", 7) == 0);
    CHECK(keys[2].len == 1 && keys[2].data[0] == 'l');
    shdict_free(keys);

    OK(shdict_capacity(z, &capacity));
    OK(shdict_free_space(z, &n));
    CHECK(capacity == 1 << 20 && n > 0 && n < capacity);

    /* A program built against a later header, and one that knows fewer fields. */
    s.later = 1;
    OK(shdict_stats(z, &s.now, sizeof s));
    CHECK(s.now.entries == 3 && s.now.pinned_entries == 2 && s.now.attached == 2 && s.later == 0);
    s.now.shards = 77;
    OK(shdict_stats(z, &s.now, 8));
    CHECK(s.now.capacity == 1 << 20 && s.now.shards == 77);

    OK(shdict_set(z, KEY("x"), &eight, 0, 0, SHDICT_SAFE | SHDICT_ADD, NULL));
    OK(shdict_flush_all(z));
    OK(shdict_get(z, KEY("x"), SHDICT_STALE, NULL, 0, &item));
    CHECK(item.value.number == 8 && item.stale);
    OK(shdict_flush_expired(z, 0, &n));
    CHECK(n == 1);
    OK(shdict_get_keys(z, 0, &keys, &n));
    CHECK(n == 0);
    shdict_free(keys);
}

static void wrong_arguments(void)
{
    const shdict_value odd = {.kind = 99};
    const shdict_value lost = {.kind = SHDICT_STRING, .len = 1};
    const shdict_value huge = {.kind = SHDICT_STRING, .data = "", .len = SIZE_MAX};
    shdict_statistics s;
    int64_t n;

    EXPECT(SHDICT_EMPTY_KEY, shdict_delete(z, NULL, 0));
    EXPECT(SHDICT_INVALID, shdict_delete(z, NULL, 1));
    EXPECT(SHDICT_KEY_TOO_LONG, shdict_delete(z, "k", SIZE_MAX));
    EXPECT(SHDICT_INVALID, shdict_set(z, KEY("k"), NULL, 0, 0, 0, NULL));
    EXPECT(SHDICT_INVALID, shdict_set(z, KEY("k"), &lost, 0, 0, 0, NULL));
    EXPECT(SHDICT_NO_MEMORY, shdict_set(z, KEY("k"), &huge, 0, 0, 0, NULL));
    EXPECT(SHDICT_BAD_VALUE_TYPE, shdict_set(z, KEY("k"), &odd, 0, 0, 0, NULL));
    EXPECT(SHDICT_BAD_VALUE_TYPE, shdict_set(z, KEY("k"), &none, 0, 0, 0, NULL));
    EXPECT(SHDICT_BAD_VALUE_TYPE, shdict_push(z, KEY("k"), &yes, 0, SHDICT_FRONT, NULL));
    EXPECT(SHDICT_INVALID, shdict_set(z, KEY("k"), &yes, INT64_MIN, 0, 0, NULL));
    EXPECT(SHDICT_INVALID, shdict_set(z, KEY("k"), &yes, 0, 0, SHDICT_ADD | SHDICT_REPLACE, NULL));
    EXPECT(SHDICT_INVALID, shdict_get(z, KEY("k"), 1u << 31, NULL, 0, &item));
    CHECK(strcmp(shdict_strerror(SHDICT_INVALID), "shdict_get does not take the options 0x80000000") == 0);
    EXPECT(SHDICT_INVALID, shdict_incr(z, KEY("k"), 1, 1, 0, 0, NULL, NULL));
    EXPECT(SHDICT_INVALID, shdict_incr(z, KEY("k"), 1, 0, 0, SHDICT_PINNED, NULL, NULL));
    EXPECT(SHDICT_INVALID, shdict_cas(z, KEY("k"), &yes, &none, 5, 0, 0));
    EXPECT(SHDICT_INVALID, shdict_cas(z, KEY("k"), &none, &yes, 0, 0, SHDICT_SAFE));
    EXPECT(SHDICT_INVALID, shdict_push(z, KEY("k"), &eight, 0, SHDICT_ADD, NULL));
    EXPECT(SHDICT_INVALID, shdict_expire(z, KEY("k"), -1));
    EXPECT(SHDICT_INVALID, shdict_flush_expired(z, -1, NULL));
    EXPECT(SHDICT_INVALID, shdict_get_keys(z, 0, NULL, &n));
    EXPECT(SHDICT_INVALID, shdict_stats(z, &s, 0));
    EXPECT(SHDICT_INVALID, shdict_limit_threads(0));
    CHECK(strcmp(shdict_strerror(-1), "unknown error") == 0);
    CHECK(strcmp(shdict_strerror(SHDICT_LOCKED + 1), "unknown error") == 0);

    OK(shdict_stats(z, &s, sizeof s));
    CHECK(s.entries == 0);
}

static void attaching(void)
{
    shdict_handle other;
    struct {
        shdict_options now;
        uint64_t later;
    } o = {{.dir = getenv("SHDICT_DIR")}, 0};

    EXPECT(SHDICT_NO_ZONE, shdict_attach("cats", NULL, 0, &other));
    CHECK(strstr(shdict_strerror(SHDICT_NO_ZONE), "cats") != NULL);
    EXPECT(SHDICT_INVALID, shdict_attach("a/b", NULL, 0, &other));
    EXPECT(SHDICT_INVALID, shdict_attach(NULL, NULL, 0, &other));
    EXPECT(SHDICT_INVALID, shdict_attach("dogs", &o.now, 8, &other));
    o.later = 1;
    EXPECT(SHDICT_INVALID, shdict_attach("dogs", &o.now, sizeof o, &other));
    o.later = 0;
    o.now.owner = 7;
    EXPECT(SHDICT_INVALID, shdict_attach("dogs", &o.now, sizeof o, &other));
    o.now.opts = SHDICT_OWNER;
    OK(shdict_attach("dogs", &o.now, sizeof o, &other));

    OK(shdict_close(other));
    EXPECT(SHDICT_CLOSED, shdict_close(other));
    EXPECT(SHDICT_CLOSED, shdict_flush_all(other));
    EXPECT(SHDICT_CLOSED, shdict_flush_all(0));
    EXPECT(SHDICT_CLOSED, shdict_flush_all(z + 4096)); /* the same slot as z */
    EXPECT(SHDICT_CLOSED, shdict_close(z + 4096));
}

static void sessions(void)
{
    static char large[2 << 20];
    const shdict_value too_large = {.kind = SHDICT_STRING, .data = large, .len = sizeof large};
    shdict_handle other;
    int64_t n;

    OK(shdict_set(z, KEY("s:1"), &eight, 900000, 5, 0, NULL));
    OK(shdict_set(z, KEY("s:1"), &yes, 0, 0, SHDICT_REPLACE | SHDICT_KEEP, NULL));
    OK(shdict_cas(z, KEY("s:1"), &yes, &fits, 0, 0, SHDICT_KEEP));
    OK(shdict_ttl(z, KEY("s:1"), &n));
    CHECK(n > 0 && n <= 900000);
    OK(shdict_touch(z, KEY("s:1"), 0));
    OK(shdict_ttl(z, KEY("s:1"), &n));
    CHECK(n == 0);
    OK(shdict_get(z, KEY("s:1"), SHDICT_DELETE, buf, sizeof buf, &item));
    CHECK(holds(&fits) && item.flags == 5);
    EXPECT(SHDICT_NOT_FOUND, shdict_get(z, KEY("s:1"), SHDICT_DELETE, buf, sizeof buf, &item));
    EXPECT(SHDICT_NOT_FOUND, shdict_touch(z, KEY("s:1"), 1000));

    OK(shdict_set(z, KEY("s:2"), &eight, 0, 0, 0, NULL));
    OK(shdict_set(z, KEY("t:2"), &eight, 0, 0, 0, NULL));
    OK(shdict_delete_prefix(z, KEY("s:"), &n));
    CHECK(n == 1);
    OK(shdict_delete_prefix(z, NULL, 0, &n));
    CHECK(n == 1);

    EXPECT(SHDICT_NO_MEMORY, shdict_set(z, KEY("k"), &too_large, 0, 0, 0, NULL));
    CHECK(strcmp(shdict_strerror(SHDICT_NO_MEMORY), "no memory") == 0);
    CHECK(strstr(shdict_cause(SHDICT_NO_MEMORY), "shard") != NULL);

    OK(shdict_attach("dogs", NULL, 0, &other));
    OK(shdict_try_lock(other, KEY("job")));
    EXPECT(SHDICT_LOCKED, shdict_try_lock(other, KEY("job")));
    EXPECT(SHDICT_LOCKED, shdict_try_lock(z, KEY("job")));
    EXPECT(SHDICT_NOT_FOUND, shdict_unlock(z, KEY("job")));
    OK(shdict_unlock(other, KEY("job")));
    OK(shdict_try_lock(other, KEY("job")));
    OK(shdict_close(other));
    EXPECT(SHDICT_CLOSED, shdict_unlock(other, KEY("job")));
    OK(shdict_try_lock(z, KEY("job")));
}

static void lifetime(void)
{
    const struct {
        const char *dir;
        uint32_t opts, owner;
    } first = {0}; /* shdict_options as ABI 1 has it */
    shdict_options o = {.mode = 0660, .shards = 2, .lru = SHDICT_LRU_LAZY};
    shdict_handle cats, again;
    shdict_statistics s;
    int64_t dropped = -1;

    OK(shdict_create("cats", 1 << 20, &o, sizeof o, &cats));
    OK(shdict_set(cats, KEY("k"), &eight, 0, 0, 0, NULL));
    EXPECT(SHDICT_EXISTS, shdict_create("cats", 1 << 20, NULL, 0, &again));
    CHECK(strcmp(shdict_strerror(SHDICT_EXISTS), "exists") == 0);
    CHECK(strstr(shdict_cause(SHDICT_EXISTS), "cats") != NULL);
    EXPECT(SHDICT_EXISTS, shdict_set(cats, KEY("k"), &eight, 0, 0, SHDICT_ADD, NULL));
    CHECK(strcmp(shdict_cause(SHDICT_EXISTS), "exists") == 0);

    OK(shdict_open("cats", 8 << 20, (const shdict_options *)&first, sizeof first, &again));
    OK(shdict_stats(again, &s, sizeof s));
    CHECK(s.capacity == 1 << 20 && s.shards == 2 && s.lazy_lru && s.entries == 1);
    OK(shdict_close(again));

    EXPECT(SHDICT_INVALID, shdict_attach("cats", &o, sizeof o, &again));
    EXPECT(SHDICT_INVALID, shdict_resize("cats", 2 << 20, &o, sizeof o, NULL));
    EXPECT(SHDICT_INVALID, shdict_create("birds", -1, NULL, 0, &again));
    EXPECT(SHDICT_INVALID, shdict_create("birds", 1 << 20, NULL, 0, NULL));
    o.lru = 99;
    EXPECT(SHDICT_INVALID, shdict_open("birds", 1 << 20, &o, sizeof o, &again));
    EXPECT(SHDICT_NO_ZONE, shdict_remove("birds", NULL, 0));

    OK(shdict_resize("cats", 2 << 20, NULL, 0, &dropped));
    OK(shdict_stats(cats, &s, sizeof s));
    CHECK(dropped == 0 && s.capacity == 2 << 20 && s.shards == 1 && !s.lazy_lru && s.entries == 1);

    o = (shdict_options){.shards = SHDICT_AUTO_SHARDS, .lru = SHDICT_LRU_S3FIFO, .timeout_ms = 60000};
    OK(shdict_resize("cats", 8 << 20, &o, sizeof o, NULL));
    OK(shdict_stats(cats, &s, sizeof s));
    CHECK(s.shards == 2 && s.s3fifo && !s.lazy_lru && s.entries == 1);

    OK(shdict_remove("cats", NULL, 0));
    EXPECT(SHDICT_NO_ZONE, shdict_delete(cats, KEY("k")));
    OK(shdict_open("cats", 1 << 20, NULL, 0, &again));
    EXPECT(SHDICT_NOT_FOUND, shdict_get(cats, KEY("k"), 0, NULL, 0, &item));
}

int main(void)
{
    CHECK(shdict_abi() == SHDICT_ABI);
    OK(shdict_limit_threads(1));
    OK(shdict_attach("dogs", NULL, 0, &z));
    values();
    lists();
    whole_zone();
    wrong_arguments();
    attaching();
    sessions();
    lifetime();
    OK(shdict_set(z, KEY("from-c"), &spills, 0, 3, 0, NULL));
    OK(shdict_close(z));
    return 0;
}
