-- adopt turns nginx's dicts into zones of the same names and sizes. It raises on
-- failure, which in init_by_lua stops the start or the reload.

local parts = ...

local cycle, helper, lifetime, native, nginx = parts.cycle, parts.helper, parts.lifetime, parts.native, parts.nginx
local options, system, writelog, zones = parts.options, parts.system, parts.writelog, parts.zones
local fail = options.fail

local SETTINGS = { "shards", "lru", "mode", "timeout" }
local OPTIONS = { "only", "except", "persist", "dir", "user", unpack(SETTINGS) }

-- The numbers of nginx.h.
local COLD, RELOAD, UPGRADE = 0, 1, 2
local GROW, SHRINK = 1, 2

-- For how many seconds a start waits for the last processes of a stopped nginx to end.
local WAIT = 2

helper.services.resize = parts.calls.resize

local function sorted_keys(t)
    local keys = {}
    for key in pairs(t) do
        keys[#keys + 1] = key
    end
    table.sort(keys)
    return keys
end

local function check_declared(what, name)
    if not ngx.shared[name] then
        fail("%s names %q, but %s {} has no such lua_shared_dict (it has: %s)", what, name,
            ngx.config.subsystem or "http", table.concat(sorted_keys(ngx.shared), ", "))
    end
end

-- Returns the options, and the settings of single dicts. A dict may be called
-- "user" or "only": its settings are told from the option by being no list.
local function parse(given)
    local general, by_name = given, {}
    if type(given) == "table" then
        general = {}
        local is_option = {}
        for _, name in ipairs(OPTIONS) do
            is_option[name] = true
        end
        for name, value in pairs(given) do
            if type(name) == "string" and type(value) == "table" and value[1] == nil
                and (not is_option[name] or ngx.shared[name] and next(value)) then
                check_declared("a table of settings", name)
                by_name[name] = options.parse(("the dict %q"):format(name), value, SETTINGS)
            else
                general[name] = value
            end
        end
    end
    return options.parse("adopt", general, OPTIONS), by_name
end

-- Returns the names of the native dicts that are to become zones.
local function choose(o, by_name)
    local function wanted(name) return (not o.only or o.only[name]) and not (o.except and o.except[name]) end
    for _, list in ipairs({ "only", "except", "persist" }) do
        for name in pairs(o[list] or {}) do
            check_declared(list, name)
        end
    end
    for what, set in pairs({ ["is to persist"] = o.persist, ["has settings"] = by_name }) do
        for name in pairs(set) do
            if not wanted(name) then fail("the dict %q %s, but only or except leaves it native", name, what) end
        end
    end
    local names = {}
    for _, name in ipairs(sorted_keys(ngx.shared)) do
        if wanted(name) and native.is(ngx.shared[name]) then names[#names + 1] = name end
    end
    return names
end

-- Returns the user to give the zones to, or nil for the master's own.
local function choose_user(given)
    local self = system.libc.geteuid()
    if given and self ~= 0 and given.uid ~= self and not nginx.is_worker() then
        fail("the option user is %q, but only root can make zones for another user", given.name)
    end
    local user = given or nginx.worker_user()
    if user == nil then fail('cannot tell which user the workers run as: name it, as in adopt({ user = "www-data" })') end
    return self == 0 and user or nil
end

local function plan(o, by_name, names)
    local user, predecessor = choose_user(o.user), nginx.predecessor()
    local dir = o.dir and nginx.path(o.dir) or options.c_string(os.getenv("SHDICT_DIR"))
    -- nginx drops $SHDICT_DIR in an upgrade, unless an env directive names it.
    local inherited = not dir and predecessor and lifetime.folders(predecessor) or {}
    local _, usual = next(inherited)
    local specs = {}
    for i, name in ipairs(names) do
        specs[i] = {
            name = name, size = ngx.shared[name]:capacity(), persist = o.persist and o.persist[name],
            dir = system.absolute(dir or inherited[name] or usual or "/dev/shm"),
            user = user, owner = user and user.uid,
        }
        for _, setting in ipairs(SETTINGS) do
            specs[i][setting] = by_name[name] and by_name[name][setting] or o[setting]
        end
    end
    return specs
end

-- Nothing is logged unless something is wrong: test suites forbid stray lines.
local function warn(spec, format, ...)
    ngx.log(ngx.WARN, ("shdict: the dict %q %s"):format(spec.name, format:format(...)))
end

local function must(spec, err, result)
    if err then fail("cannot adopt the dict %q: %s", spec.name, err) end
    return result
end

local function claim(specs)
    local results, predecessor = {}, nginx.predecessor()
    local start = predecessor == "self" and RELOAD or predecessor and UPGRADE or COLD
    lifetime.sweep(specs)
    local request = { site = nginx.site(), start = start }
    ngx.update_time()
    local deadline = ngx.now() + WAIT
    for i, spec in ipairs(specs) do
        request.size, request.persist, request.group = spec.size, spec.persist or false, spec.user and spec.user.gid
        request.was_native = spec.was_native
        ngx.update_time()
        request.wait_ms = math.min(math.max(deadline - ngx.now(), 0), WAIT) * 1000
        results[i] = must(spec, lifetime.claim(spec, request))
        if spec.shared then warn(spec, "%s", results[i].note) end
        if results[i].emptied then
            warn(spec, "has lost what its persistent zone held, as that was out of date: nginx has run without the zone since")
        end
    end
    return results
end

local function resize(spec, result)
    local dropped = must(spec, zones.run(spec.user, "resize", spec))
    result.outcome = "resized"
    if dropped > 0 then warn(spec, "was resized, which dropped %d entries", dropped) end
end

-- What can fail comes before what cannot be undone.
local function prepare(specs, hooked)
    for _, spec in ipairs(specs) do
        if not hooked and ngx.shared[spec.name]:get_keys(1)[1] then
            must(spec, "its entries cannot be moved in this nginx (call adopt before anything is stored, and add it with a restart)")
        end
        -- shdict.lua of v0.2 did not retire the dicts that it adopted, but holds their zones.
        spec.was_native = hooked and native.was_in_use(spec.name) and not lifetime.is_held(spec)
        spec.followed = spec.was_native and native.is_reused(spec.name) and nginx.workers()[1] ~= nil
        zones.of(spec)
    end
    local results = claim(specs)
    for _, spec in ipairs(specs) do
        if spec.followed then
            must(spec, writelog.create(zones.of(spec), spec))
        else
            writelog.join(zones.of(spec), spec)
        end
    end
    for _, spec in ipairs(specs) do
        must(spec, zones.attach(spec))
    end
    for _, direction in ipairs({ GROW, SHRINK }) do
        for i, spec in ipairs(specs) do
            if results[i].resize == direction then resize(spec, results[i]) end
        end
    end
    ngx.update_time() -- a zone's clock cannot go back before its creation
    for i, spec in ipairs(specs) do
        local refused = hooked and must(spec, native.move(spec, results[i].abandoned)) or 0
        if refused > 0 then warn(spec, "had %d entries that its zone has no room for", refused) end
        spec.outcome = results[i].outcome
    end
end

-- What http {} and stream {} tell each other of a dict that both have.
local function note_of(spec)
    local settings = { tostring(spec.persist), spec.size, spec.owner or "" }
    for _, setting in ipairs(SETTINGS) do
        settings[#settings + 1] = spec[setting] or ""
    end
    return ("%s %s %s"):format(spec.outcome, table.concat(settings, ","), spec.dir)
end

-- Takes a zone that the other block's adopt has prepared.
local function join(spec, note)
    local outcome, dir = note:match("^(%S+) %S+ (.*)$")
    if dir ~= spec.dir then
        must(spec, ("http {} and stream {} share it, but would have its zone in two folders, %s and %s "
            .. "(give both the same dir)"):format(dir, spec.dir))
    end
    spec.outcome = outcome
    if note_of(spec) ~= note then warn(spec, "has other options in http {} than in stream {}; those of the first adopt count") end
    writelog.join(zones.of(spec), spec)
    must(spec, zones.attach(spec))
end

local function on_commit(spec, also_in)
    spec.committed = true
    native.retire(spec.name)
    if also_in and #cycle.notes(spec.name) < 2 then
        warn(spec, "is split in two: %s {} has it too, and still uses nginx's own memory "
            .. "(call adopt in the init_by_lua of both blocks, or name the dict in except)", also_in)
    end
end

-- The part of adopt that runs once for each configuration.
local function set_up(specs)
    local hooked, first = cycle.hook(), {}
    if not hooked then
        ngx.log(ngx.WARN, "shdict: cannot add a module to this nginx, so workers will attach only on their first call")
    end
    for _, spec in ipairs(specs) do
        local note = hooked and cycle.notes(spec.name)[1]
        if note then join(spec, note) else first[#first + 1] = spec end
    end
    prepare(first, hooked)
    for _, spec in ipairs(hooked and specs or {}) do
        local also_in = native.also_in(spec.name)
        cycle.add_note(spec.name, note_of(spec))
        cycle.on_commit(function() on_commit(spec, also_in) end)
    end
end

local function adopt(given)
    if not nginx then fail("adopt works only in nginx; elsewhere, use attach") end
    pcall(require, "resty.core.shdict") -- an old Lua module has capacity() only with it
    local o, by_name = parse(given)
    local names = choose(o, by_name)
    if #names == 0 or nginx.only_checks() then return {} end
    -- With lua_code_cache off, a worker runs init_by_lua again for each request.
    if nginx.is_worker() and ngx.get_phase() ~= "init" then
        fail("adopt belongs in init_by_lua, not in the phase %s of a worker", ngx.get_phase())
    end

    local specs, outcomes = plan(o, by_name, names), {}
    if not nginx.is_worker() and (not cycle.known() or cycle.is_starting()) then
        local ok, err = pcall(set_up, specs)
        if not ok then
            lifetime.release(specs) -- the site may catch the error, and go on with native dicts
            error(err, 0)
        end
    end
    local methods = getmetatable(ngx.shared[names[1]])
    for _, spec in ipairs(specs) do
        lifetime.add(spec)
        native.convert(ngx.shared[spec.name], zones.of(spec))
        outcomes[spec.name] = spec.outcome
    end
    for _, d in pairs(ngx.shared) do
        if native.is(d) then native.join_methods(methods) end
    end
    return outcomes
end

-- The compiler is off meanwhile. All of this runs once, and its failures to compile
-- would show in the log of a library that checks its own traces.
return function(given)
    local compiling = jit.status()
    jit.off()
    local ok, result = pcall(adopt, given)
    helper.stop()
    if compiling then jit.on() end
    if not ok then error(result, 0) end
    return result
end
